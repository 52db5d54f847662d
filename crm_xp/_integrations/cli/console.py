"""Notes and progress, which go to the standard error."""

import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from tqdm import tqdm

PATIENCE = 2.0  # seconds. A shorter stage is over before anyone wonders.
_LOG_INTERVAL = 15.0  # seconds between lines, where they pile up in a log
_EXAMPLES = 5  # enough to find the pattern, and they fit on a line


def note(message: str, kind: str = "note") -> None:
    tqdm.write(f"{kind}: {' '.join(message.splitlines())}", file=sys.stderr)


def some(items: Sequence[object]) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(items) - _EXAMPLES:,} more" if len(items) > _EXAMPLES else ""
    return ", ".join(map(str, items[:_EXAMPLES])) + more


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


@contextmanager
def stage(name: str, quiet: bool) -> Iterator[None]:
    """Show the stage and its time so far, once it has taken a while."""
    done = threading.Event()
    clock = threading.Thread(target=_show_time, args=(name, done), daemon=True)
    if quiet:
        done.set()
    clock.start()
    try:
        yield
    finally:
        done.set()
        clock.join()


def _show_time(name: str, done: threading.Event) -> None:
    start = time.monotonic()
    if done.wait(PATIENCE):
        return
    if sys.stderr.isatty():
        with tqdm(desc=name, bar_format="{desc}", leave=False) as bar:
            while not done.wait(0.2):
                bar.set_description_str(f"{name} ({time.monotonic() - start:.0f} s)")
        return
    while not done.is_set():
        note(f"{name} ({time.monotonic() - start:.0f} s)", "progress")
        done.wait(_LOG_INTERVAL)
