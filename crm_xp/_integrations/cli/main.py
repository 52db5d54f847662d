"""Running a command, and turning whatever stops it into one line and an exit status."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from crm_xp._core.errors import CRMError

from .arguments import make_parser
from .console import note

_EXTRA = ("formulaic", "lxml", "openpyxl", "pandas", "pyarrow", "xlsxwriter")
_REFUSED = 2  # as argparse has it
_INTERRUPTED = 130  # as shells have it


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``crm-xp`` with these arguments, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A column's name may have letters that the terminal lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run(argv)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would flush to it again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except ModuleNotFoundError as error:
        if (package := str(error.name).partition(".")[0]) not in _EXTRA:
            raise
        return _refuse(f"The command line needs {package}: run pip install 'crm-xp[cli]'.")
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}." if error.filename else f"{error}.")
    except MemoryError:
        return _refuse("The table does not fit in this machine's memory.")
    except CRMError as error:
        return _refuse(str(error))
    return 0


def _run(argv: Sequence[str] | None) -> None:
    options = make_parser(import_module("crm_xp").__version__).parse_args(argv)
    command = import_module(f".{options.command}", __package__)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        # It warns of the parts that it would not save, and it saves nothing here.
        warnings.filterwarnings("ignore", module="openpyxl")
        warnings.showwarning = lambda message, *_, **__: note(str(message), "warning")
        command.run(options)
    sys.stdout.flush()


def _refuse(message: str) -> int:
    note(message, "error")
    return _REFUSED
