"""The ways in which cells go wrong, and the true value where the fault gives it away.

The density of a bad cell is a mixture. With g that of a good cell, given its row, it has the parts
``g(x / f) / |f|`` for a factor f; a point mass for 0 as a code; the joint g of two cells that were
swapped; and a Cauchy density for anything else. Each is computed here as its ratio to that last.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from crm_xp._core.backends import Array, backend_of, sum_chunks
from crm_xp._core.linalg.subsets import ALL_CELLS, CellLists, Chosen, Listing
from crm_xp._data.standardizing.rows import StandardizedRows
from crm_xp._data.standardizing.units import Units
from crm_xp._format import stored_as
from crm_xp._results.faults import FACTORS, SWAP, UNNAMED, is_nines, partner_of

from .expectation import Expectation
from .marginals import Marginals
from .settings import SETTINGS


@dataclass(frozen=True)
class Cells:
    """The ``chosen`` cells of some rows after the search, with one row of each field for each."""

    X: Array  # as recorded
    judged: Array  # the continuous cells that are present and may be flagged
    odds: Array
    expected: Expectation
    #: For one unknown cell in each row, how its mean moves with each other cell of that row.
    slopes: Callable[[Array], Array]
    unknown: Array  # the cells that the expectations do not draw on
    inflation: Array  # (rows, 1), by which the known cells' size has widened the variances
    chosen: Chosen = ALL_CELLS


@dataclass(frozen=True)
class Diagnosis:
    odds: Array
    fault: Array  # the number of one that is all but certain if the cell is bad, or `UNNAMED`
    restored: Array  # the true value under that fault, or NaN if it gives none


class _Listed(NamedTuple):
    """Some cells of each row. Every array has the shape of the ``lists``."""

    lists: CellLists
    recorded: Array
    expected: Expectation
    columns: "Faults"  # the zero, unit, rounding and bounds of each cell's column


@dataclass(frozen=True)
class _Swap:
    """The likeliest exchange of each row's worst cell with another of its cells, the partner."""

    density: Array  # (rows, 1), of the worst cell's recorded value under that exchange
    true_worst: Array  # (rows, 1)
    is_partner: Array  # a mask of the chosen cells; None if no row has a possible partner
    true_partners: Array  # each chosen cell's true value if it is the partner


@dataclass(frozen=True)
class _Ratios:
    lists: CellLists
    ratios: Array  # (faults, rows, k), for the listed cells
    restored: Array  # likewise
    swap: _Swap


@stored_as("faults")
@dataclass(frozen=True)
class Faults:
    shares: Array  # of the bad cells: for each factor, for 0, for a swap, and for anything else
    #: Where named faults are common, a cell whose log odds are this far short is examined too.
    reach: float
    zero: Array  # (p,) the user's 0. All of these are in standardised units.
    unit: Array  # (p,) one standardised unit, in the user's
    step: Array  # (p,) to which the column is rounded; 0 if it is not
    zero_density: Array  # (p,) of 0 as a code; 0 in a column that is often 0
    lowest: Array  # (p,) the declared bounds
    highest: Array
    second_share: float  # the probability that a second cell of a row is bad

    @classmethod
    def prior(cls, X: Array, gaps: Array, units: Units, second_share: float) -> "Faults":
        backend, zero = backend_of(X), units.zero
        xp, step = backend.xp, _rounding_steps(X, gaps, units)
        zeros = sum_chunks(
            lambda i: xp.count_nonzero(_is_zero(X[i, :], zero), axis=0), X, width=X.shape[1]
        )
        zeros = xp.astype(zeros, X.dtype) / X.shape[0]
        density = 1 / backend.clip(step, low=SETTINGS.finest_step)
        density = xp.where(zeros < SETTINGS.zeros_as_codes, density, 0.0)
        bounds = (zero - xp.inf, zero + xp.inf)
        low, high = bounds if units.bounds is None else xp.unstack(units.standardize(units.bounds))
        counts = backend.asarray(_PRIOR_COUNTS, X.dtype)
        return cls(counts, 0.0, zero, units.scale, step, density, low, high, second_share)

    def ratios_of_outlying(self, cells: Cells, most: int | None = None) -> Array:
        """Shape (faults, cells). A row has at ``most`` so many."""
        found = self._ratios(cells, CellLists.of(cells.judged & (cells.odds > 0), most))
        xp = backend_of(cells.X).xp
        flat = xp.reshape(found.ratios, (found.ratios.shape[0], -1))
        return xp.take(flat, found.lists.cells[2], axis=1)

    def learned(self, ratios: Iterable[Array]) -> "Faults":
        """The shares, by EM. So one slip is doubted, and ten vouch for each other."""
        backend, prior = backend_of(self.zero), self.shares
        xp, counts = backend.xp, prior
        ratios = xp.concat([prior[:, None][:, :0], *ratios], axis=1)
        for _ in range(SETTINGS.em_steps):
            counts = prior + counts * backend.product(ratios, 1 / (counts @ ratios))
        # Other errors lend a share to a factor that happens to fit them, but are not named.
        named = counts[:-1, None] * ratios[:-1, :] > SETTINGS.certainty * (counts @ ratios)
        common = int(xp.count_nonzero(named)) > SETTINGS.many_cells
        # A few named faults hardly count in ε, so they do not make the other errors rarer.
        shares = counts / (xp.sum(counts) if common else counts[-1])
        return replace(self, shares=shares, reach=SETTINGS.fault_reach * common)

    def diagnose(self, cells: Cells, listing: Listing) -> Diagnosis:
        backend, X = backend_of(cells.X), cells.X
        xp, examined = backend.xp, cells.judged & (cells.unknown | (cells.odds > -self.reach))
        found = self._ratios(cells, listing(examined))
        lists, parts = found.lists, self.shares[:, None, None] * found.ratios
        total = xp.sum(parts, axis=0)
        certain = parts[:-1, ...] > SETTINGS.certainty * total
        numbers = xp.astype(backend.arange(1, certain.shape[0] + 1), X.dtype)[:, None, None]
        fault = xp.sum(xp.where(certain, numbers, 0.0), axis=0)
        restored = xp.sum(xp.where(certain, found.restored, 0.0), axis=0)
        odds = cells.odds + lists.place(xp.log(total), xp.zeros_like(X))
        # One cell can make the others of its row look outlying, so only the likeliest is added.
        gain = xp.where(cells.odds > 0, -xp.inf, odds)
        added = backend.arange(X.shape[1]) == xp.argmax(gain, axis=1, keepdims=True)
        odds = xp.where((cells.odds > 0) | added, odds, backend.clip(odds, high=0.0))
        restored = lists.place(xp.where(fault == UNNAMED, xp.nan, restored), X + xp.nan)
        alone = Diagnosis(odds, lists.place(fault, xp.zeros_like(X)), restored)
        if found.swap.is_partner is None:
            return alone
        columns = xp.astype(backend.arange(self.zero.shape[0]), X.dtype)
        return _with_partners(alone, found.swap, cells.chosen.at_columns(columns))

    def _ratios(self, cells: Cells, lists: CellLists) -> _Ratios:
        backend, chosen = backend_of(cells.X), self._at(cells.chosen.at_columns)
        xp, (_, x, expected, own) = backend.xp, chosen._listed(cells, lists)
        by_factor, undone = own._factor_densities(x, expected)
        as_code = xp.where(_is_zero(x, own.zero), own.zero_density, 0.0)
        worst = xp.argmax(xp.where(cells.judged, cells.odds, -xp.inf), axis=1, keepdims=True)
        swap = chosen._likeliest_swap(cells, worst, lists)
        by_swap = swap.density / max(self.zero.shape[0] - 1, 1)  # Any other column is as likely.
        others = xp.stack([as_code, xp.where(lists.columns == worst, by_swap, 0.0)])
        ratios = xp.concat([by_factor, others]) / _bad_density(x, expected.marginals)
        ratios = xp.concat([backend.finite_or_zero(ratios), xp.ones_like(ratios[:1, ...])])
        restored = xp.concat([undone, xp.stack([x + xp.nan, 0 * as_code + swap.true_worst])])
        return _Ratios(lists, ratios, restored, swap)

    def _at(self, pick: Callable[[Array], Array]) -> "Faults":
        names = ("zero", "unit", "step", "zero_density", "lowest", "highest")
        return replace(self, **{name: pick(getattr(self, name)) for name in names})

    def _factor_densities(self, x: Array, expected: Expectation) -> tuple[Array, Array]:
        """For each factor, the density of ``x`` and the true value."""
        backend = backend_of(x)
        xp, factors = backend.xp, backend.asarray(FACTORS, x.dtype)[:, None, None]
        undone, size = self.zero + (x - self.zero) / factors, xp.abs(factors)
        error = (xp.abs(x) + xp.abs(self.zero)) / size
        # Among rounded values the densities are probabilities, which no factor stretches.
        rounded = (self.step > 0) & _is_rounded(x, self.zero, self.step, 0.0)
        density = expected.density(undone) / xp.where(rounded, 1.0, size)
        usable = self._is_possible(undone, error) & ~_is_zero(x, self.zero)
        return xp.where(usable & ~is_nines((x - self.zero) * self.unit), density, 0.0), undone

    def _likeliest_swap(self, cells: Cells, worst: Array, kind: CellLists) -> _Swap:
        """Tries each row's ``worst`` cell with every partner that its value would fit."""
        backend, m = backend_of(cells.X), cells.X.shape[1]
        xp, columns = backend.xp, backend.arange(m)
        suspect = self._listed(cells, CellLists(worst, worst >= 0))
        true_partners = self._converted(suspect.recorded, suspect.columns)
        fits = xp.abs(cells.expected.t(true_partners)) < SETTINGS.gross_size
        candidates = kind.like(fits & cells.judged & (columns != worst), m)
        if candidates.is_empty:
            zeros = xp.zeros_like(suspect.columns.zero)
            return _Swap(zeros, zeros, None, true_partners)
        partners = self._listed(cells, candidates)
        true_worst = suspect.columns._converted(partners.recorded, partners.columns)
        density = self._swap_density(
            cells, suspect, partners, true_worst, candidates.of_table(true_partners)
        )
        best = xp.argmax(density, axis=1, keepdims=True)
        return _Swap(
            density=backend.take_along(density, best),
            true_worst=backend.take_along(true_worst, best),
            is_partner=columns == backend.take_along(candidates.columns, best),
            true_partners=true_partners,
        )

    def _swap_density(
        self, cells: Cells, worst: _Listed, partner: _Listed, true_worst: Array, true_partner: Array
    ) -> Array:
        """The density of the ``worst`` cell given its row, if it was swapped with each ``partner``.

        It is the joint density of the two true values over the marginal one of the partner:
        g(true partner) g(true worst | true partner) / p(recorded partner).
        """
        backend, good = backend_of(cells.X), partner.expected
        given_partner = _expected_after_swap(cells, worst, partner, true_partner)
        joint = good.density(true_partner) * given_partner.density(true_worst)
        # With no swap, the partner is either good, or the second bad cell of its row.
        as_bad = self.second_share * _bad_density(partner.recorded, good.marginals)
        marginal = good.density(partner.recorded) + as_bad
        possible = (
            partner.lists.real
            & partner.columns._is_possible(true_partner, 0.0)
            & worst.columns._is_possible(true_worst, 0.0)
        )
        return backend.xp.where(possible, backend.finite_or_zero(joint / marginal), 0.0)

    def _listed(self, cells: Cells, lists: CellLists) -> _Listed:
        expected = cells.expected.at(lists.of_table, lists.at_columns)
        return _Listed(lists, lists.of_table(cells.X), expected, self._at(lists.at_columns))

    def _converted(self, x: Array, source: "Faults") -> Array:
        """The user's numbers that ``x`` stands for in the ``source`` columns, standardised here."""
        return self.zero + (x - source.zero) * source.unit / self.unit

    def _is_possible(self, x: Array, size: Array | float) -> Array:
        """Whether it is rounded as its column is. It was computed from numbers of this ``size``."""
        rounded = _is_rounded(x, self.zero, self.step, size) | (self.step == 0)
        # So far from 0, float32 cannot hold both a column's spread and a value in the user's units.
        precise = _rounding_error(backend_of(x).xp.abs(self.zero)) < SETTINGS.finest_step
        return rounded & precise & (x >= self.lowest) & (x <= self.highest)


_CERTAIN = 30.0  # the log odds of a wild cell, which are finite so that its faults add to them
_PRIOR_COUNTS = (*[SETTINGS.prior_faults[0]] * (len(FACTORS) + 2), SETTINGS.prior_faults[1])


def diagnose(
    faults: Faults | None,
    cells: Callable[[Array, Array, Array], Cells],
    rows: StandardizedRows,
    odds: Array,
    listing: Listing,
) -> Diagnosis:
    """With the wild cells too. ``cells`` takes the recorded values, the gaps and the odds."""
    found = _diagnose(faults, cells, rows, odds, listing)
    return found if rows.trusted is None else _sparing(rows.trusted, found, odds)


def _sparing(trusted: Array, found: Diagnosis, searched: Array) -> Diagnosis:
    """A trusted cell is good, and so was swapped with none.

    The search may still have set it aside, so that the others in its row are not blamed for it.
    """
    backend = backend_of(searched)
    xp, partner = backend.xp, backend.take_along(trusted, partner_of(found.fault))
    unnamed = trusted | (partner & (found.fault >= SWAP))
    return Diagnosis(
        xp.where(trusted, -xp.inf, xp.where(unnamed, searched, found.odds)),
        xp.where(unnamed, 0.0, found.fault),
        xp.where(unnamed, xp.nan, found.restored),
    )


def _diagnose(
    faults: Faults | None,
    cells: Callable[[Array, Array, Array], Cells],
    rows: StandardizedRows,
    odds: Array,
    listing: Listing,
) -> Diagnosis:
    xp = backend_of(odds).xp
    if faults is None:
        return Diagnosis(odds, xp.zeros_like(odds), xp.full_like(odds, xp.nan))
    (recorded, wild), gaps = rows.with_wild_cells(), rows.predictors_and_gaps[1]
    odds = xp.where(wild, _CERTAIN, odds)
    examined = cells(recorded, gaps & ~wild, odds)
    found, place = faults.diagnose(examined, listing), examined.chosen.place
    if examined.chosen is ALL_CELLS:
        return found
    fault, restored = place(found.fault, xp.zeros_like(odds)), xp.full_like(odds, xp.nan)
    return Diagnosis(place(found.odds, odds), fault, place(found.restored, restored))


def _expected_after_swap(
    cells: Cells, worst: _Listed, partner: _Listed, true_partner: Array
) -> Expectation:
    """What to expect of the ``worst`` cell once its ``partner`` has its true value again."""
    mapped = partner.expected.marginals.forward
    slope = partner.lists.of_table(cells.slopes(worst.lists.columns))
    mean = worst.expected.mean + slope * (mapped(true_partner) - mapped(partner.recorded))
    # The partner's wrong value made the row look large, which inflated the variance. Undo that.
    inflation = backend_of(mean).clip(cells.inflation, 1.0, SETTINGS.most_inflation)
    return replace(worst.expected, mean=mean, sd=worst.expected.sd * inflation**-0.5)


def _with_partners(alone: Diagnosis, found: _Swap, columns: Array) -> Diagnosis:
    """Both cells of a swap are bad. The number of its fault says which the other one is."""
    backend, swap = backend_of(alone.odds), (alone.fault == SWAP) & (alone.odds > 0)
    xp, partner = backend.xp, found.is_partner & backend.xp.any(swap, axis=1, keepdims=True)

    def of(cell: Array, values: Array) -> Array:
        return xp.sum(xp.where(cell, values, 0.0), axis=1, keepdims=True)

    fault = xp.where(swap, SWAP + of(partner, columns), alone.fault)
    return Diagnosis(
        xp.where(partner, of(swap, alone.odds), alone.odds),
        xp.where(partner, SWAP + of(swap, columns), fault),
        xp.where(partner, found.true_partners, alone.restored),
    )


def _bad_density(X: Array, marginals: Marginals) -> Array:
    return backend_of(X).xp.exp(marginals.log_bad(X, marginals.forward(X))) / marginals.stretch(X)


def _rounding_error(size: Array) -> Array:
    return 4 * float(backend_of(size).xp.finfo(size.dtype).eps) * size


def _is_zero(x: Array, zero: Array) -> Array:
    xp = backend_of(x).xp
    return xp.abs(x - zero) <= _rounding_error(xp.abs(zero))


def _is_rounded(x: Array, zero: Array, step: Array, size: Array | float) -> Array:
    xp, steps = backend_of(x).xp, (x - zero) / step
    error = _rounding_error(size + xp.abs(x) + xp.abs(zero)) / step
    return xp.abs(steps - xp.round(steps)) < SETTINGS.rounding_slack + error


def _rounding_steps(X: Array, gaps: Array, units: Units) -> Array:
    """The largest power of ten of which nearly all of a column's values are multiples, or 0."""
    backend, some = backend_of(X), slice(None, None, -(-X.shape[0] // SETTINGS.rounding_rows))
    xp, X, gaps = backend.xp, X[some, :], gaps[some, :]
    powers = xp.astype(backend.arange(SETTINGS.rounding_digits), X.dtype)[:, None]
    steps = 10 ** (xp.floor(xp.log10(units.scale)) - powers) / units.scale
    off = ~(gaps | _is_rounded(X, units.zero, steps[:, None, :], 0.0))
    rounded = xp.mean(xp.astype(off, X.dtype), axis=1) < SETTINGS.usual_bad_share
    resolved = _rounding_error(1 + xp.abs(units.zero)) < steps / 10
    return xp.max(xp.where(rounded & resolved, steps, 0.0), axis=0)
