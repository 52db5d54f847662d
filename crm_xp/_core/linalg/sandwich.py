"""The covariance of coefficients that solve ``sum(m w(r) r x) = 0``, with m the rows' mass.

It is ``inv(B) M inv(B)``: the bread B is that sum's derivative, and the meat M its variance. The
rows, or else their groups, must be independent, but need not have equal variances. With groups
of two kinds, M is the first's plus the second's less their intersections' (Cameron, Gelbach and
Miller 2011).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from crm_xp._core.backends import Array, backend_of, collect_chunks

from .columns import spread_block, spread_columns, take_block
from .groups import ByColumns, GroupLeverage, GroupSums, each_way
from .products import (
    count_nonzero,
    cross_product,
    ratio_or_zero,
    sparse_cross_product,
    weighted_sum,
)
from .systems import invert_symmetric, positive_part, rounding_ridge

#: Half of the span, in noise units, over which a row's slope is taken. It smooths kinks in w.
_SPAN = 0.1
_FLAT = 1e-4  # A slope that falls short of its weight by less than this share is rounding.
#: With every coefficient's variance below this, no direction rests on a few ordinary rows.
_WELL_DETERMINED = 1e-3
#: The mean slope of ``w(r) r`` over the mean weight: its floor, and its value at the normal.
_LEAST_SLOPE, _USUAL_SLOPE = 0.1, 0.8


@dataclass(frozen=True)
class Score:
    weigh: Callable[[Array], Array]  # w, from the residuals
    noise: Array | float  # the standard deviation of each row's residual
    #: A residual of leverage h lacks that share of its variance; h to this power is added back.
    leverage_power: int = 1
    #: The relative change in the scale that each row makes, if that is to be allowed for.
    on_scale: Array = None
    #: Further smoothing of the slope, in noise units, for rows whose noise far exceeds the scale.
    smoothing: Array | float = 0.0


@dataclass(frozen=True)
class Sandwich:
    """The sums that give the covariance. They can be added over disjoint sets of rows."""

    weight: Array  # the sum of m w
    deficit: Array  # by which the bread falls short of X'WX, as weights fall with the residuals
    meat: Array  # None if there are groups
    #: By group: m w; the terms of the equations; what `GroupLeverage` needs; the mass.
    groups: GroupSums | None = None
    second: GroupSums | None = None  # the same, if there are groups of a second kind
    intersections: GroupSums | None = None  # of the two kinds: the mass, and the terms

    @classmethod
    def of(
        cls,
        design: Array,
        residuals: Array,
        mass: Array,
        score: Score,
        inverse_gram: Array,
        groups: Array = None,
    ) -> "Sandwich":
        """``inverse_gram`` is that of all rows, by their mass and weight.

        ``groups`` are integer codes, of shape (n,) or (n, 2).
        """
        backend, step = backend_of(design), (_SPAN + score.smoothing) * score.noise
        xp, mass = backend.xp, 1.0 if mass is None else mass
        above, below = residuals + step, residuals - step
        slopes = mass * (score.weigh(above) * above - score.weigh(below) * below) / (2 * step)
        weights = mass * score.weigh(residuals)
        falling = xp.where(weights - slopes > _FLAT * weights, weights - slopes, 0.0)
        sums = xp.sum(weights), sparse_cross_product(design, falling)
        if groups is not None:
            ones, pulls = xp.ones_like(weights), weights * residuals
            squares = ByColumns(design.shape, lambda some: (design @ inverse_gram[:, some]) ** 2)
            terms = (design, pulls)
            if score.on_scale is not None:
                pull, on_scale = weighted_sum(design, slopes * residuals), score.on_scale[:, None]
                net = ByColumns(
                    design.shape, lambda j: design[:, j] * pulls[:, None] - on_scale * pull[j]
                )
                terms = (net, ones)
            parts = (terms, (design, weights), (squares, weights), (ones[:, None], ones * mass))
            grouped = [GroupSums.of(codes, weights, *parts) for codes in each_way(groups)]
            if groups.ndim == 2:
                grouped.append(GroupSums.of(groups, ones * mass, terms))
            return cls(*sums, None, *grouped)
        leverage = backend.clip(weights * _distances(design, inverse_gram), 0.0, 1.0)
        hidden = leverage**score.leverage_power * (weights * score.noise) ** 2
        meat = cross_product(design, (weights * residuals) ** 2 + hidden)
        if score.on_scale is not None:
            terms = xp.stack([slopes * residuals, weights * residuals * score.on_scale])
            pull, shared = xp.unstack(weighted_sum(design, terms))
            shared = shared - pull * xp.sum(score.on_scale**2) / 2
            meat = meat - pull[:, None] * shared - shared[:, None] * pull
        return cls(*sums, meat)

    def clustered(
        self, gram: Array, active: Array, n_rows: int
    ) -> tuple["Sandwich", GroupLeverage]:
        """With the meat of the groups' sums, and Stata's correction for a small sample."""
        assert self.groups is not None
        weights, terms, totals, squares, mass = self.groups.parts
        meat, correction = _meat_of_groups(terms, mass, n_rows, active.shape[0])
        inverse = inverse_among(gram * ratio_or_zero(self.weight, gram[0, 0]), active)
        return replace(self, meat=meat), GroupLeverage(
            weights, totals, squares, inverse, correction
        )

    def one_way(self) -> tuple["Sandwich", "Sandwich"]:
        """For each of two kinds of group alone."""
        alone = replace(self, second=None, intersections=None)
        return alone, replace(alone, groups=self.second)

    def clustered_twice(self, gram: Array, active: Array, n_rows: int) -> "Sandwich":
        """With the meat of both kinds of group. Each of its parts has its own correction."""
        assert self.intersections is not None
        first, second = (own.clustered(gram, active, n_rows)[0].meat for own in self.one_way())
        mass, terms = self.intersections.parts
        meat = first + second - _meat_of_groups(terms, mass, n_rows, active.shape[0])[0]
        meat = positive_part(take_block(meat, active), take_block(gram, active))
        return replace(self, meat=spread_block(meat, active, gram.shape[0]))

    def covariance(self, gram: Array, active: Array) -> tuple[Array, Array]:
        """The covariance, and which coefficients the rows that kept a weight do not determine."""
        backend, d = backend_of(gram), gram.shape[0]
        xp, gram = backend.xp, gram * ratio_or_zero(self.weight, gram[0, 0])  # It is a step old.
        bread, meat, gram = (take_block(a, active) for a in (gram - self.deficit, self.meat, gram))
        # With few rows, those where w(r) r decreases can make the bread indefinite.
        definite = xp.all(xp.isfinite(backend.cholesky_diagonal(bread - _LEAST_SLOPE * gram)))
        inverse = invert_symmetric(xp.where(definite, bread, _USUAL_SLOPE * gram))
        inflation = xp.linalg.diagonal(inverse) * xp.linalg.diagonal(gram)
        unknown = (inflation == 0) | (inflation * rounding_ridge(gram) * d > 1)
        covariance = spread_block(inverse @ meat @ inverse, active, d)
        return covariance, spread_columns(unknown, active, d)


def _meat_of_groups(terms: Array, mass: Array, n_rows: int, n_coef: int) -> tuple[Array, float]:
    """From each group's sums; and the correction that it includes."""
    n_groups = count_nonzero(mass)
    correction = n_groups / (n_groups - 1) * max(n_rows - 1, 1) / max(n_rows - n_coef, 1)
    return correction * backend_of(terms).product(terms.T, terms), correction


def _distances(design: Array, inverse_gram: Array) -> Array:
    """x' inv(G) x. Where only a huge cell can make that matter, the diagonal is enough."""
    xp, diagonal = backend_of(design).xp, backend_of(design).xp.linalg.diagonal(inverse_gram)
    rough = float(xp.max(diagonal)) < _WELL_DETERMINED

    def distances(rows: slice) -> Array:
        x = design[rows, :]
        return (x * x) @ diagonal if rough else xp.vecdot(x @ inverse_gram, x)

    return collect_chunks(distances, design, width=design.shape[1])


def inverse_among(gram: Array, active: Array) -> Array:
    """The inverse of the ``active`` block, with zeros around it."""
    return spread_block(invert_symmetric(take_block(gram, active)), active, gram.shape[0])
