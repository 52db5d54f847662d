"""Each column's regression on the few that are most correlated with it. Nothing is p x p."""

from dataclasses import dataclass
from math import log

from crm_xp._core.backends import Array, backend_of, collect_chunks
from crm_xp._core.linalg.columns import contiguous
from crm_xp._core.linalg.sums import NormalEquations
from crm_xp._core.linalg.systems import identity_like
from crm_xp._format import stored_as

from .settings import SETTINGS


@stored_as("partners")
@dataclass(frozen=True)
class Partners:
    columns: Array  # (k, p)
    slopes: Array  # (k, p); 0 where a correlation could be chance
    mean: Array  # (p,)

    @classmethod
    def learn(cls, z: Array, columns: Array = None) -> "Partners":
        """From a complete table, on the partners given as ``columns``, or else on the best."""
        backend, (n, p) = backend_of(z), z.shape
        xp, mean = backend.xp, backend.xp.mean(z, axis=0)
        unit = contiguous((z - mean).T)
        length = xp.linalg.vector_norm(unit, axis=1)
        length = xp.where(length > 0, length, 1.0)
        unit /= length[:, None]
        columns = _most_correlated(unit) if columns is None else columns
        chance = (2 * log(p) / n) ** 0.5

        def regress(some: slice) -> Array:
            chosen = columns[:, some].T
            others = xp.reshape(
                xp.take(unit, xp.reshape(chosen, (-1,)), axis=0), (*chosen.shape, n)
            )
            correlations = (others @ unit[some, :, None])[..., 0]
            real = xp.astype(xp.abs(correlations) > chance, z.dtype)
            gram = others @ others.mT * real[:, :, None] * real[:, None, :]
            return NormalEquations(
                gram + SETTINGS.partner_ridge * identity_like(gram), real * correlations
            ).solve()

        slopes = collect_chunks(regress, unit, width=columns.shape[0] * n).T
        theirs = xp.reshape(xp.take(length, xp.reshape(columns, (-1,))), columns.shape)
        return cls(columns, contiguous(slopes * length / theirs), mean)

    def combine(self, values: Array, weights: Array) -> Array:
        """For each cell, the sum over its partners' ``values`` in that row, times ``weights``."""
        xp, total = backend_of(values).xp, 0.0
        for k in range(self.columns.shape[0]):
            total = total + xp.take(values, self.columns[k, :], axis=1) * weights[k, :]
        return total

    def predict(self, z: Array) -> Array:
        return self.mean + self.combine(z - self.mean, self.slopes)

    def residuals(self, z: Array, filled: Array) -> Array:
        """Of a whole table, about the predictions from its ``filled`` copy."""
        return collect_chunks(
            lambda rows: z[rows, :] - self.predict(filled[rows, :]), z, width=3 * z.shape[1]
        )

    def is_highest(self, scores: Array) -> Array:
        """The cells whose score no partner's in that row exceeds."""
        xp, highest = backend_of(scores).xp, scores == scores
        for k in range(self.columns.shape[0]):
            theirs = xp.take(scores, self.columns[k, :], axis=1)
            highest &= (scores >= theirs) | (self.slopes[k, :] == 0)
        return highest


def _most_correlated(unit: Array) -> Array:
    """For centred columns of length 1, which are the rows of ``unit``."""
    backend, p = backend_of(unit), unit.shape[0]
    xp, index = backend.xp, backend.arange(p)

    def best(some: slice) -> Array:
        size, found, rows = xp.abs(unit[some, :] @ unit.T), [index[some]], index[some] - some.start
        for _ in range(max(min(SETTINGS.partners, p - 1), 1)):
            size = backend.put_cells(size, rows, found[-1], -xp.ones_like(size[:, 0]))
            found.append(xp.argmax(size, axis=1))
        return xp.stack(found[1:], axis=1)

    # A product needs some hundreds of rows to be fast, so these chunks are longer than others.
    return contiguous(collect_chunks(best, unit, width=p // 4).T)
