"""Sums within groups of rows, and how much the groups can tell of each coefficient's error."""

from collections.abc import Callable
from dataclasses import dataclass

from crm_xp._core.backends import Array, backend_of, map_chunks, sum_chunks

from .products import ratio_or_zero, row_dot

_ARRAYS = 2  # The groups' parts take this many times the usual temporaries of a chunk.


@dataclass(frozen=True)
class ByColumns:
    """A matrix that is too large to hold, and is computed for some columns at a time."""

    shape: tuple[int, int]
    columns: Callable[[slice], Array]

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        return self.columns(key[1])[key[0], :]


@dataclass(frozen=True)
class GroupSums:
    """Only the groups that some rows hold are listed, so a partition's sums stay small."""

    codes: Array  # (groups,), or (groups, 2) for the intersections of two kinds
    parts: tuple[Array, ...]  # each (groups, k)

    @classmethod
    def of(cls, groups: Array, weights: Array, *terms: tuple[Array, Array]) -> "GroupSums":
        """The sums of the ``weights``, and of each term: a matrix, and a factor for each row."""
        codes, index = _distinct(groups)
        ones = backend_of(weights).xp.ones_like(weights)[:, None]
        terms = ((ones, weights), *terms)
        return cls(codes, tuple(sum_within(index, codes.shape[0], *term) for term in terms))

    def __add__(self, other: "GroupSums") -> "GroupSums":
        xp = backend_of(self.codes).xp
        codes = xp.concat([self.codes, other.codes])
        weights, *rest = (xp.concat(pair) for pair in zip(self.parts, other.parts, strict=True))
        ones = xp.ones_like(weights[:, 0])
        return GroupSums.of(codes, weights[:, 0], *((part, ones) for part in rest))


def each_way(groups: Array) -> tuple[Array, ...]:
    """The codes of each way in which the rows are grouped: none, one or two vectors."""
    if groups is None:
        return ()
    return (groups,) if groups.ndim == 1 else (groups[:, 0], groups[:, 1])


def _distinct(groups: Array) -> tuple[Array, Array]:
    """The distinct codes or pairs of codes, and each row's position among them."""
    xp = backend_of(groups).xp
    if groups.ndim == 1:
        codes, index = xp.unique_inverse(groups)
        return codes, index
    # Two sorts, since one number for each pair could overflow where integers have 32 bits.
    order = xp.argsort(groups[:, 1], stable=True)
    order = xp.take(order, xp.argsort(xp.take(groups[:, 0], order), stable=True))
    pairs = xp.take(groups, order, axis=0)
    changes = xp.any(pairs[1:, :] != pairs[:-1, :], axis=1)
    index = xp.cumulative_sum(xp.astype(changes, order.dtype), include_initial=True)
    starts = xp.concat([xp.zeros_like(order[:1]), xp.nonzero(changes)[0] + 1])
    return xp.take(pairs, starts, axis=0), xp.take(index, xp.argsort(order))


def sum_within(index: Array, size: int, matrix: Array, factor: Array) -> Array:
    backend, (n, d) = backend_of(factor), matrix.shape
    xp = backend.xp

    def sums(columns: slice) -> Array:
        values, k = matrix[:, columns] * factor[:, None], columns.stop - columns.start
        cells = xp.reshape(index[:, None] * k + backend.arange(k), (-1,))
        return xp.reshape(backend.sum_by_index(cells, xp.reshape(values, (-1,)), size * k), (-1, k))

    return xp.concat(list(map_chunks(sums, factor, width=2 * n, length=d)), axis=1)


@dataclass(frozen=True)
class GroupLeverage:
    """How the groups bear on the coefficients. G is X'WX, and ``x' inv(G)`` a row's influence."""

    weights: Array  # (groups, 1)
    totals: Array  # (groups, d) of the rows, by their weights
    squares: Array  # (groups, d) of their influences, likewise
    inverse: Array  # of G
    correction: float  # the factor that the covariance already has for a small sample

    def support(self, origin: Array) -> tuple[Array, Array, Array]:
        """For the fit at ``origin`` and each slope: what its error rests on.

        That is the effective number of groups, the share of its variance that their residuals
        still show, and that variance for independent rows of noise 1. The first two suppose that
        a group's own effect is as large as a row's noise.
        """
        xp, at_origin = backend_of(origin).xp, self.inverse @ origin
        plain = xp.concat([(origin @ at_origin)[None], xp.sum(self.squares[:, 1:], axis=0)])
        # The squares at the origin are not known by group, so they are dealt out by weight.
        between = ratio_or_zero((self.totals @ at_origin)[:, None] ** 2, self.weights)
        first = (plain[0] - xp.sum(between)) * self.weights / xp.sum(self.weights)

        def sums(some: slice) -> Array:
            parts, fitted = self._parts(some, origin, first[some, :], plain)
            return xp.stack([xp.sum(term, axis=0) for term in (parts, parts**2, fitted)])

        width = _ARRAYS * self.totals.shape[1]
        total, squares, fitted = xp.unstack(sum_chunks(sums, self.totals, width=width))
        return 1 / ratio_or_zero(squares, total**2), 1 - ratio_or_zero(fitted, total), plain

    def _parts(self, some: slice, origin: Array, first: Array, plain: Array) -> tuple[Array, Array]:
        """These groups' parts of each variance, and what fitting hides of them, over ``plain``."""
        backend, totals, weights = backend_of(origin), self.totals[some, :], self.weights[some, :]
        xp, influence = backend.xp, totals @ self.inverse
        of_mean = ratio_or_zero(row_dot(influence, totals), weights)
        shared = xp.concat([(influence @ origin)[:, None], influence[:, 1:]], axis=1) ** 2
        shared = ratio_or_zero(shared, plain)
        between = ratio_or_zero(shared, weights)
        own = ratio_or_zero(self.squares[some, 1:], plain[1:]) - between[:, 1:]
        within = backend.clip(xp.concat([ratio_or_zero(first, plain[0]), own], axis=1), low=0.0)
        parts, fitted = shared + between + within, (shared + between) * of_mean + within**2
        # A group that alone determines a coefficient hides all of its part, whatever its mean.
        return parts, xp.maximum(fitted, parts * (between + within))
