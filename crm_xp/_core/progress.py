"""Telling the user, and the log, which stage a fit has reached."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

Announce = Callable[[str], None]

_LOG = logging.getLogger("crm_xp")


@contextmanager
def stages(name: str, progress: bool) -> Iterator[Announce]:
    """Yield a function that announces the start of a stage.

    The bar has no total, because the number of iterations is not known in advance.
    """
    if not progress:
        yield _LOG.debug
        return
    with tqdm(desc=name, bar_format="{desc}: stage {n} [{elapsed}]{postfix}") as bar:

        def announce(stage: str) -> None:
            _LOG.debug(stage)
            bar.set_postfix_str(stage, refresh=False)
            bar.update()
            bar.refresh()

        yield announce
