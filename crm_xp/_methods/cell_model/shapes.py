"""Learning each column's map from its quantiles, with its shifted cells left out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from scipy.special import ndtri

from crm_xp._core.backends import Array, backend_of, map_chunks
from crm_xp._core.linalg.columns import contiguous
from crm_xp._core.statistics.location import sort_present, sorted_quantiles
from crm_xp._data.standardizing.units import Units

from .densities import log_bad
from .discrete import DiscreteTails, has_far_mode, is_repetitive, learn_discrete_tails
from .far_cells import FarCells, describe_far_cells
from .marginals import Marginals
from .settings import SETTINGS, CellMechanisms
from .shifts import Shifts

_Z90, _Z97 = 1.2816, 1.8808  # normal quantiles
_SKEW_ERROR = 1.25  # the standard error of g, times the root of n
_STEPS = 200  # between the quantiles that are kept of a column


@dataclass(frozen=True)
class Shapes:
    """What the columns show on their own."""

    marginals: Marginals  # with a first guess at the shifts
    judged: Array  # the continuous columns whose cells may be flagged
    far: FarCells
    map_without: Callable[[Marginals], Marginals]  # the shares of shifts that those have

    @classmethod
    def of(cls, X: Array, gaps: Array, units: Units, y: Array, use: CellMechanisms) -> "Shapes":
        """From standardised ``X``. A response can confirm a far mode."""
        xp, known = backend_of(X).xp, ~gaps
        quantiles, count, repeats, n_far, sd, bump, heap = _by_column(_describe, X, known)
        quantiles = contiguous(quantiles.T)
        skew, _, median, _ = _skew(quantiles, 0.9)
        repeats = repeats | ~xp.isfinite(skew)
        far = FarCells(bump & use.bumps, heap)
        far_mode = has_far_mode(X, known, median, n_far, y) & use.far_modes
        idle = ~repeats & ((xp.abs(skew) > SETTINGS.most_skew) | far_mode)
        shifts = Shifts.first(median, sd, skew, far) if use.shifts else None
        unmapped = replace(_unmapped(X, known, median, repeats, idle), shifts=shifts)
        with_maps = partial(_with_maps, quantiles, xp.astype(count, X.dtype), units.zero)
        mapped = with_maps(unmapped)
        real = use.skew_maps and mapped.skew is not None
        if real and use.skew_probe:
            # Many one-sided errors pass for skew, which then shows in the far cells alone.
            near = replace(
                unmapped, shifts=_all_far_cells(quantiles, Shifts.first(median, sd, skew, far))
            )
            real = with_maps(near).skew is not None
        judged = units.flaggable & ~unmapped.discrete
        return cls(mapped if real else unmapped, judged, far, with_maps)

    def remapped(self, marginals: Marginals) -> Marginals:
        """With maps that leave out no more cells than have turned out to be shifted."""
        first, learned = self.marginals.shifts, marginals.shifts
        if marginals.skew is None or first is None or learned is None:
            return marginals
        least = backend_of(first.sd).xp.minimum
        below, above = least(first.below, learned.below), least(first.above, learned.above)
        fewer = replace(marginals, shifts=replace(learned, below=below, above=above))
        return replace(self.map_without(fewer), shifts=learned)

    def with_shifts(
        self, marginals: Marginals, X: Array, gaps: Array, odds: Array, bad_share: float
    ) -> tuple[Marginals, Array]:
        """As `Shifts.updated`, from some rows' log ``odds`` and the table's new ``bad_share``."""
        xp, old = backend_of(X).xp, marginals.shifts
        if old is None:
            return marginals, xp.zeros_like(X)
        bad = xp.where(gaps, 0.0, 1 / (1 + xp.exp(-odds)))
        shifted = bad / (1 + xp.exp(log_bad(marginals.forward(X)) - marginals.log_shifted(X)))
        shifts, bad = replace(old, bad_share=bad_share).updated(
            X, ~gaps, bad, shifted, self.judged, self.far
        )
        return replace(marginals, shifts=shifts), bad


def _unmapped(X: Array, known: Array, median: Array, repeats: Array, idle: Array) -> Marginals:
    """With the tails of the discrete columns: those that repeat values, or are mostly ``idle``."""
    xp, discrete = backend_of(X).xp, repeats | idle
    if not bool(xp.any(discrete)):
        return Marginals(median, xp.ones_like(median), None, discrete, None)
    band = SETTINGS.idle_band * xp.astype(idle, X.dtype)
    distance, *tails = _by_column(learn_discrete_tails, X, known, median, band)
    scale = xp.where(discrete, distance, 1.0)
    return Marginals(median, scale, None, discrete, DiscreteTails(*tails))


def _with_maps(quantiles: Array, count: Array, zero: Array, unmapped: Marginals) -> Marginals:
    """For the columns whose deciles are more skewed than chance and errors would make them."""
    backend, shifts = backend_of(count), unmapped.shifts
    xp, (skew, low, median, high) = backend.xp, _skew(quantiles, 0.9, shifts)
    usable, half_range = ~unmapped.discrete & xp.isfinite(skew), (high - low) / 2
    excess = (xp.abs(skew) - SETTINGS.skew_of_errors) * xp.sqrt(count) / _SKEW_ERROR
    evidence, (own, strongest) = xp.where(usable, excess, 0.0), SETTINGS.skew_evidence
    skewed = (evidence > own) & (xp.max(evidence) > strongest)
    # A bounded column is less skewed further out, and its map would hide errors there.
    outer, lowest, _, highest = _skew(quantiles, 0.97, shifts)
    skew = xp.where(skewed, skew * backend.clip(outer / skew, SETTINGS.least_skew_kept, 1.0), 0.0)
    most = xp.minimum(
        _skew(quantiles, 0.9)[0], _skew(quantiles, 0.97)[0]
    ) + own * _SKEW_ERROR / xp.sqrt(count)
    skew = _log_normal_if_near(skew, most, half_range, median - zero, lowest - zero)
    scale = half_range / xp.where(skewed, xp.sinh(_Z90 * skew) / skew, _Z90)
    mapped = replace(
        unmapped,
        skew=None,
        median=xp.where(skewed, median, unmapped.median),
        scale=xp.where(usable, scale, unmapped.scale),
    )
    if not bool(xp.any(skewed)):
        return mapped
    (near, far, slack), short = SETTINGS.knees, xp.where(skew > 0, lowest, highest)
    fits = xp.log1p(skew * (short - median) / scale) / xp.abs(skew) > -_Z97 - slack
    return replace(mapped, skew=skew, knee=xp.where(fits, far, near + 0 * skew))


def _all_far_cells(quantiles: Array, shifts: Shifts) -> Shifts:
    """With the shares of the cells that are suspect in a normal column, if errors can have that."""
    xp, offsets = backend_of(quantiles).xp, quantiles - shifts.center[:, None]
    below, above = (
        xp.mean(xp.astype(side * offsets > SETTINGS.suspect_size, offsets.dtype), axis=1)
        for side in (-1, 1)
    )
    few = below + above < SETTINGS.bad_shares[1]
    return replace(shifts, below=xp.where(few, below, 0.0), above=xp.where(few, above, 0.0))


def _by_column(
    measure: Callable[..., tuple[Array, ...]], X: Array, known: Array, *vectors: Array
) -> list[Array]:
    """``measure`` takes some columns' known values in order, their counts and their ``vectors``."""

    def chunk(columns: slice) -> tuple[Array, ...]:
        ordered, count = sort_present(*(contiguous(a[:, columns].T) for a in (X, known)))
        return measure(ordered, count, *(vector[columns] for vector in vectors))

    xp, (n, p) = backend_of(X).xp, X.shape
    parts = zip(*map_chunks(chunk, X, width=n, length=p), strict=True)
    return [xp.concat(part, axis=-1) for part in parts]


def _describe(ordered: Array, count: Array) -> tuple[Array, ...]:
    """The quantiles, the count, whether the values repeat, how many are far out, sd, `FarCells`."""
    backend = backend_of(ordered)
    xp, levels = backend.xp, backend.xp.astype(backend.arange(_STEPS + 1), ordered.dtype) / _STEPS
    quantiles = xp.where(count[:, None] > 0, sorted_quantiles(ordered, count, levels), 0.0)
    median = quantiles[:, _STEPS // 2]
    n_near = xp.count_nonzero(xp.abs(ordered - median[:, None]) <= SETTINGS.far_mode, axis=1)
    distances = backend.sort(xp.abs(quantiles - median[:, None]))
    sd = xp.sqrt(
        xp.mean(distances[:, : round(_STEPS * (1 - sum(SETTINGS.first_shifts)))] ** 2, axis=1)
    )
    sd, repeats = xp.where(sd > 0, sd, 1.0), is_repetitive(ordered, count)
    return (
        quantiles.T,
        count,
        repeats,
        count - n_near,
        sd,
        *describe_far_cells(ordered, median, sd),
    )


def _skew(quantiles: Array, level: float, shifts: Shifts | None = None) -> tuple[Array, ...]:
    """Tukey's g of the cells that are not shifted, and the three quantiles that it comes from."""
    backend = backend_of(quantiles)
    xp, levels = backend.xp, backend.asarray([1 - level, 0.5, level], quantiles.dtype)
    if shifts is not None:
        levels = shifts.below[:, None] + levels * (1 - shifts.below - shifts.above)[:, None]
    count = xp.count_nonzero(quantiles == quantiles, axis=1)
    low, median, high = xp.unstack(sorted_quantiles(quantiles, count, levels), axis=1)
    return xp.log((high - median) / (median - low)) / float(ndtri(level)), low, median, high


def _log_normal_if_near(
    skew: Array, most: Array, half_range: Array, median: Array, short: Array
) -> Array:
    """g, or the logarithm's for amounts that come near 0, if the quantiles allow it.

    They do if it is at ``most`` that of all cells, and if g puts the map's pole below the ``short``
    quantile. A pole at 0 shows a value that is far too small, and stretches no true one.
    """
    xp = backend_of(skew).xp
    pole, of_log = median - half_range / xp.sinh(_Z90 * skew), xp.asinh(half_range / median) / _Z90
    amounts = (skew > 0) & (pole < short) & (short > 0) & (short < median / 2)
    return xp.where(amounts & (of_log < most), of_log, skew)
