"""Names, levels and options as Python's own values, which open without pandas or Polars."""

from collections.abc import Iterable
from typing import Any

_LIBRARIES = ("numpy", "pandas", "polars")


def plain(label: Any) -> Any:
    """The built-in value that equals a library's label and prints as it does; else its text."""
    if type(label) is tuple:
        return tuple(map(plain, label))
    if not _is_foreign(label):
        return label
    if hasattr(label, "to_pydatetime"):
        value = label.to_pydatetime(warn=False)
    else:
        value = label.item() if hasattr(label, "item") else None
    return (
        value if value is not None and value == label and str(value) == str(label) else str(label)
    )


def spelled_as(levels: Iterable[Any], labels: Iterable[Any]) -> list[Any]:
    """Plain ``levels``, each as the one of these ``labels`` that it stands for, if there is one."""
    own = {plain(label): label for label in labels}
    return [own.get(level, level) for level in levels]


def plain_option(value: Any, by_column: bool = False) -> Any:
    """An option with a list in place of each series or index; or a dict, if it is ``by_column``."""
    if isinstance(value, dict) or (by_column and hasattr(value, "keys")):
        return {plain(key): plain_option(entry) for key, entry in dict(value).items()}
    if type(value) in (tuple, list, set):
        return type(value)(map(plain_option, value))
    if type(value).__module__.startswith("numpy") and getattr(value, "dtype", None) != "O":
        return value
    if _is_foreign(value) and isinstance(value, Iterable):
        return list(map(plain_option, value))
    return plain(value)


def _is_foreign(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in _LIBRARIES
