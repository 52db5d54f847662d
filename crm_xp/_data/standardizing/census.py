"""Counts and sums over all rows, which reveal redundant columns and heavy contamination."""

from dataclasses import dataclass, replace

import numpy as np

from crm_xp._core.backends import Array, backend_of, take, to_numpy
from crm_xp._core.errors import InputError, warn
from crm_xp._core.linalg.groups import GroupSums, each_way
from crm_xp._core.linalg.products import count_nonzero, cross_product_of_rows, read_together
from crm_xp._core.linalg.sandwich import inverse_among
from crm_xp._core.linalg.sums import Moments
from crm_xp._core.linalg.systems import dependent_columns, identity_like, solve_symmetric
from crm_xp._core.statistics.neighbors import sample_rows
from crm_xp._core.statistics.weights import leverage_weights
from crm_xp._data.inputs.schema import Schema

from .rows import StandardizedRows
from .scaling import Scaling
from .units import Units

#: If a column varies by fewer spreads in the clean rows, its informative rows are among the rest.
_LEAST_VARIATION = 0.1
#: CRM breaks down at half of the rows, and this count misses the mildly damaged ones.
_MOST_DAMAGED = 0.4
_FEWEST_ROWS = 3
#: With fewer groups, a robust fit may reject whole ones, and their spread is hardly known.
_FEW_GROUPS = 10
#: A column's mean residual on the others, in spreads, that exceeds rounding; and the rows used.
_VISIBLE, _ROWS = 1e-4, 2000
#: The spreads by which one cell leaves a relation, well past float32's rounding; the share of a
#: group in which bad cells do not all do so; and rows enough to show a group of a thousandth.
_OFF, _THROUGHOUT, _GROUP_ROWS = 0.05, 0.8, 10_000
_LOST = (
    "{} rows that get weight 0 for a fill value, or a cell that is wild or out of bounds. To use "
    "those rows, declare such values in missing_values."
)


@dataclass(frozen=True)
class RowCensus:
    """Sums over the rows that are used. A clean ("sound") row is complete, with no unusual cell."""

    n_rows: int
    mass: float
    mass_squares: float
    n_sound: int
    n_incomplete: int  # rows with a missing or wild cell, whatever their mass
    n_lost: int  # rows with an unusable cell that cannot be flagged
    n_damaged: int  # rows with a missing cell, or one well past unusual
    n_at_median: int  # responses equal to their median
    sound_products: Array = None
    other_products: Array = None  # downweighted, or one huge cell would hide the rest in rounding
    groups: GroupSums | None = None  # of the rows that are used
    second_groups: GroupSums | None = None  # likewise, if they are grouped in two ways

    @property
    def group_counts(self) -> tuple[int, ...]:
        """Of each kind of group, those with some weight."""
        kinds = self.groups, self.second_groups
        return tuple(count_nonzero(sums.parts[0]) for sums in kinds if sums is not None)

    @property
    def n_groups(self) -> int:
        """Of the kind that has fewer; 0 if the rows are independent."""
        return min(self.group_counts, default=0)

    @property
    def n_effective(self) -> int:
        """Kish's number of rows of equal mass that would give a mean as precisely."""
        return max(round(self.mass**2 / self.mass_squares), 1)


def count_rows(rows: StandardizedRows, scaling: Scaling) -> RowCensus:
    """The census without its products."""
    xp, complete, n = backend_of(rows.design).xp, rows.complete, rows.design.shape[0]
    masks = {
        "n_rows": rows.used,
        "n_sound": rows.unremarkable & complete,
        "n_lost": rows.lost,
        "n_damaged": (rows.largest_cell > rows.extreme_limit) | ~complete,
        "n_at_median": rows.response == scaling.y.origin,
    }
    counts = [xp.count_nonzero(mask & masks["n_rows"]) for mask in masks.values()]
    n_incomplete, *counts = read_together(xp.count_nonzero(~complete), *counts)
    mass, squares = (
        (n, n) if rows.mass is None else read_together(xp.sum(rows.mass), xp.sum(rows.mass**2))
    )
    groups = [
        GroupSums.of(codes, rows.counted(xp.ones_like(rows.response)))
        for codes in each_way(rows.groups)
    ]
    return RowCensus(
        **dict(zip(masks, counts, strict=True)),
        n_incomplete=n_incomplete,
        mass=mass,
        mass_squares=squares,
        groups=groups[0] if groups else None,
        second_groups=groups[1] if len(groups) == 2 else None,
    )


def take_census(rows: StandardizedRows, scaling: Scaling) -> RowCensus:
    xp, census = backend_of(rows.design).xp, count_rows(rows, scaling)
    sound = rows.unremarkable & rows.complete & rows.used
    weights = rows.counted(xp.where(sound, 1.0, leverage_weights(rows.largest_cell)))
    weights = xp.where(rows.lost, 0.0, weights)  # They must not be all that a coefficient rests on.
    order, cut = xp.argsort(xp.astype(~sound, xp.uint8), stable=True), census.n_sound
    return replace(
        census,
        sound_products=cross_product_of_rows(rows.design, weights, order[:cut]),
        other_products=cross_product_of_rows(rows.design, weights, order[cut:]),
    )


def check_rows(n_rows: int) -> None:
    if n_rows < _FEWEST_ROWS:
        raise InputError(
            f"X has {n_rows} rows (n_samples={n_rows}), and a cell model needs "
            f"{_FEWEST_ROWS}: add rows."
        )


def check_groups(census: RowCensus) -> None:
    n_groups = census.n_groups
    if n_groups == 1:
        which = "groups" if census.second_groups is None else "A column of groups"
        raise InputError(
            f"{which} has a single label among the rows that are used, and errors come from the "
            "differences between groups. Pass finer groups, or none if the rows are independent."
        )
    if 1 < n_groups < _FEW_GROUPS:
        warn(
            f"There are only {n_groups} groups, so standard errors, intervals and "
            "cross-validation are unreliable. Add groups, or use finer ones if those are "
            "independent. If only these groups matter, make their label a predictor instead."
        )


def check_size(n_rows: int, n_coef: int) -> None:
    if n_rows <= n_coef:
        raise InputError(
            f"X has {n_rows} rows (n_samples={n_rows}) for {n_coef} coefficients, and a fit needs "
            "more rows than coefficients. Add rows or drop columns, or use penalized_regression."
        )
    if n_rows < 2 * n_coef:
        warn(
            f"X has only {n_rows} rows for {n_coef} coefficients. With fewer than twice as many, "
            "a fit can pass through half the rows whatever they hold, so it cannot tell outliers "
            "reliably. Add rows or drop columns, or use penalized_regression."
        )


def check_lost_rows(census: RowCensus, n_coef: int) -> None:
    if census.n_lost and (n_left := census.n_rows - census.n_lost) <= n_coef:
        raise InputError(
            f"X has {n_left} usable rows for {n_coef} coefficients, and "
            + _LOST.format(census.n_lost)
        )


def find_active(
    census: RowCensus, rows: StandardizedRows, scaling: Scaling, schema: Schema
) -> np.ndarray:
    """Which coefficients, intercept first, are estimated. Warns of the redundant columns."""
    first, units = 0 if scaling.fit_intercept else 1, scaling.x
    clean, others = census.sound_products[first:, first:], census.other_products[first:, first:]
    redundant = dependent_columns(clean)
    if redundant.any():
        # Bad cells can hide a redundancy, so the clean rows decide it, except for columns such
        # as a rare level's dummy, whose few informative rows may be the ones left out.
        informative = _varies_in_clean_rows(census, units)[first:]
        hidden = redundant & informative & (census.n_sound > 2 * len(redundant))
        labels, redundant = redundant & ~informative, dependent_columns(clean + others)
        if (labels & ~redundant).any() and (hidden & ~redundant).any():
            hidden &= ~_differs_in_a_group(rows, clean, hidden, labels, scaling)
        if (labels & ~redundant).any() and census.n_incomplete and census.n_sound > 2 * len(labels):
            hidden |= _differs_only_in_gaps(
                rows, clean, labels & ~redundant, labels | hidden, first
            )
        redundant |= hidden
    active = np.concatenate([np.zeros(first, dtype=bool), ~redundant])
    if not active.any():
        raise InputError("Every column of X is zero: set fit_intercept=True, or add a column.")
    rounded = _lost_to_rounding(rows, active, scaling)
    if rounded.any():
        warn(
            f"Redundant in float32, so given coefficient 0: "
            f"{schema.describe(np.flatnonzero(rounded))} (nearly a linear combination of earlier "
            "columns, as a year's square is). Centre a variable "
            "before taking its powers or products, or fit in float64."
        )
    if (redundant := ~active[1:] & ~rounded).any():
        warn(
            f"Redundant, so given coefficient 0: {schema.describe(np.flatnonzero(redundant))} "
            f"(constant, or a linear combination of earlier columns). {_remedy(census)}"
        )
    return active


def _remedy(census: RowCensus) -> str:
    if census.n_lost == 0:
        return "Drop what is redundant to silence this."
    return f"That is without the {_LOST.format(census.n_lost)}"


def _differs_in_a_group(
    rows: StandardizedRows, clean: Array, hidden: np.ndarray, labels: np.ndarray, scaling: Scaling
) -> np.ndarray:
    """Which ``hidden`` columns leave their relation throughout a group that has no clean row.

    An interaction does so, while bad cells fall anywhere. Such a group is the rows in which one of
    the ``labels`` leaves the relation that it has in the clean rows, such as being constant.
    """
    backend, first = backend_of(clean), 0 if scaling.fit_intercept else 1
    xp, kept = backend.xp, backend.asarray(np.flatnonzero(~hidden & ~labels))
    some = sample_rows(rows.complete, _GROUP_ROWS, np.random.default_rng(0))
    design, spread = take(rows.design, some)[:, first:], scaling.x.spread
    left = design - design @ (inverse_among(clean, kept) @ clean)
    off = xp.abs(left) > _OFF * xp.concat([xp.ones_like(spread[:1]), spread])[first:]
    off = xp.astype(off, left.dtype)
    shared = to_numpy(xp.take(off, backend.asarray(np.flatnonzero(labels)), axis=1).T @ off)
    sizes = np.diag(shared[:, labels])[:, None]
    return np.asarray(((sizes >= _FEWEST_ROWS) & (shared >= _THROUGHOUT * sizes)).any(axis=0))


def _differs_only_in_gaps(
    rows: StandardizedRows, clean: Array, tested: np.ndarray, dependent: np.ndarray, first: int
) -> np.ndarray:
    """Which ``tested`` columns keep their relation to others wherever all of its cells are known.

    The last of a full set of dummies does so, though the medians in their gaps do not sum to 1.
    """
    backend, found = backend_of(clean), np.zeros_like(tested)
    if rows.gaps is None:
        return found
    xp, columns = backend.xp, backend.asarray(np.flatnonzero(tested))
    fitted = inverse_among(clean, backend.asarray(np.flatnonzero(~dependent))) @ clean
    weights = xp.take(identity_like(clean) - fitted, columns, axis=1)
    members = xp.astype(xp.abs(weights[1 - first :, :]) > _OFF, clean.dtype)
    known = (xp.astype(rows.gaps, clean.dtype) @ members == 0) & ~rows.lost[:, None]
    off = known & (xp.abs(rows.design[:, first:] @ weights) > _OFF)
    found[tested] = to_numpy(~xp.any(off, axis=0) & (xp.sum(members, axis=0) > 1))
    return found


def _lost_to_rounding(rows: StandardizedRows, active: np.ndarray, scaling: Scaling) -> np.ndarray:
    """The inactive predictors that the rows tell apart, though their cross-product cannot."""
    backend, lost = backend_of(rows.design), np.zeros(len(active), dtype=bool)
    xp, dropped = backend.xp, 1 + np.flatnonzero(~active[1:])
    if len(dropped) and xp.finfo(rows.design.dtype).bits < 64:
        clean = rows.unremarkable & rows.complete
        design = rows.take(sample_rows(clean, _ROWS, np.random.default_rng(0))).design
        kept = xp.take(design, backend.asarray(np.flatnonzero(active)), axis=1)
        left = xp.take(design, backend.asarray(dropped), axis=1)
        for _ in range(2):  # The second pass removes the first's rounding.
            left = left - kept @ solve_symmetric(kept.T @ kept, kept.T @ left)
        size = xp.sum(xp.abs(left), axis=0) / max(left.shape[0], 1)
        spread = xp.take(scaling.x.spread, backend.asarray(dropped - 1))
        lost[dropped] = to_numpy(size / spread) > _VISIBLE
    return lost[1:]


def _varies_in_clean_rows(census: RowCensus, units: Units) -> np.ndarray:
    xp = backend_of(census.sound_products).xp
    variance = xp.linalg.diagonal(Moments(census.sound_products).covariance())
    varies = (units.columns.qn > 0) & (variance > (_LEAST_VARIATION * units.spread) ** 2)
    return np.concatenate([[False], to_numpy(varies)])


def warn_of_contamination(census: RowCensus) -> None:
    share = census.n_damaged / census.n_rows
    if share > _MOST_DAMAGED:
        warn(
            f"{share:.0%} of the rows have an extreme or missing cell, and CRM needs half the "
            "rows clean, so this fit may be poor. conditional_regression needs no clean rows."
        )
