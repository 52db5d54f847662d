"""Factors that recur among a column's flags, as when some of its cells are in another unit."""

from dataclasses import dataclass

import numpy as np

from .suspects import Suspects

_FEWEST = 8  # cells with one factor. Fewer unrelated errors can agree by chance.
#: The least and the largest half-width of a factor's window, in logs. In a wider one, errors
#: of any kind would agree.
_WINDOWS = (0.03, 0.25)
_ISOLATION = 4  # times as many cells must be in the window as in the two windows beside it
_SMALLEST = 1.5  # A smaller factor cannot be told from a shift.


@dataclass(frozen=True)
class RecurringFactor:
    feature: int
    factor: float
    cells: np.ndarray  # their positions among the suspects

    def __str__(self) -> str:
        size = float(f"{max(self.factor, 1 / self.factor):.2g}")
        return (
            f"about {f'1/{size:g} of' if self.factor < 1 else f'{size:g} times'} what is expected"
        )


def recurring_factors(cells: Suspects, unexplained: np.ndarray) -> list[RecurringFactor]:
    """Among the flagged cells whose cause is ``unexplained``."""
    positive = unexplained & (cells.probability >= 0.5) & (cells.value > 0) & (cells.lower > 0)
    (among,) = np.nonzero(positive)
    features, counts = np.unique(cells.feature[among], return_counts=True)
    return [
        found
        for feature in features[counts >= _FEWEST].tolist()
        for found in _in_column(cells, feature, among[cells.feature[among] == feature])
    ]


def _in_column(cells: Suspects, feature: int, among: np.ndarray) -> list[RecurringFactor]:
    window = max(np.median(np.log(cells.upper[among] / cells.lower[among])) / 2, _WINDOWS[0])
    ratios, found = np.log(cells.value[among] / cells.imputed[among]), []
    left = np.sort(ratios)
    while window <= _WINDOWS[1] and len(left) >= _FEWEST:
        counts = np.searchsorted(left, left + window) - np.searchsorted(left, left - window)
        center = np.median(left[np.abs(left - left[np.argmax(counts)]) <= window])
        inside, near = (np.abs(ratios - center) <= k * window for k in (1, 3))
        if inside.sum() < _FEWEST:
            break
        isolated = inside.sum() >= _ISOLATION * (near & ~inside).sum()
        if isolated and abs(center) > max(np.log(_SMALLEST), 3 * window):
            found.append(RecurringFactor(feature, float(np.exp(center)), among[inside]))
        left = left[np.abs(left - center) > 3 * window]
    return found
