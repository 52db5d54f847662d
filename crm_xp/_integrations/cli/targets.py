"""Writing files so that no input is lost, and none is left half written."""

import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from secrets import token_hex
from typing import BinaryIO

from crm_xp._core.errors import InputError


def check_targets(targets: Sequence[Path], inputs: Sequence[Path]) -> None:
    """Refuse before the work what could not be written after it."""
    for i, target in enumerate(targets):
        if any(_are_same(target, path) for path in inputs):
            raise InputError(f"{target} is an input, which is never overwritten: name a new file.")
        if any(_are_same(target, path) for path in targets[:i]):
            raise InputError(f"{target} is given for both the output and the review.")
        if target.exists() and not target.is_file():
            raise InputError(f"{target} is a folder or a device: name a file.")
        folder = _resolved(target).parent
        if not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise InputError(f"{target} is not in a folder that exists and can be written to.")


def write_all(writers: Mapping[Path, Callable[[BinaryIO], None]]) -> None:
    """The files get their names only when all of them are complete."""
    drafts: dict[Path, Path] = {}
    try:
        for path, write in writers.items():
            target = _resolved(path)
            drafts[target] = draft = target.with_name(f".crm-xp-{token_hex(8)}.part")
            with draft.open("xb") as stream:
                if target.exists():
                    shutil.copymode(target, draft)
                write(stream)
        for target, draft in drafts.items():
            draft.replace(target)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _resolved(path: Path) -> Path:
    # Path.resolve raises at a loop of links in some releases of Python.
    return Path(os.path.realpath(path))


def _are_same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else _resolved(a) == _resolved(b)
