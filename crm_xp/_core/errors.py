"""The errors and warnings that the library raises."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_muted = ContextVar("muted", default=False)


class CRMError(Exception):
    """Base class of every error that crm-xp raises on purpose."""


class InputError(CRMError, ValueError):
    """The data or an option cannot be used. The message says where, and what to do."""


class InputTypeError(InputError, TypeError):
    """The input is of a kind that cannot be fitted, such as sparse, complex or text."""


class NoStandardErrors(CRMError, AttributeError):
    """As an AttributeError, it lets ``hasattr`` and tools that list attributes pass over them."""


class NoTrainingRows(CRMError, AttributeError):
    """A copy made by ``without_data`` was asked about the rows that it left out."""


class BackendError(CRMError, RuntimeError):
    """The requested array library or device is not usable on this machine."""


class CRMWarning(UserWarning):
    """Base class of every warning that crm-xp gives."""


class DataWarning(CRMWarning):
    """A fit was made, but the data may violate the method's assumptions."""


class ConvergenceWarning(CRMWarning):
    """An iteration stopped before it met its tolerance."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's line, however deep in the library the cause was found."""
    if _muted.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "crm_xp":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def muted() -> Iterator[None]:
    """Silence `warn` in this thread alone, which a warnings filter cannot do."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)
