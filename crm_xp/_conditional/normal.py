"""The normal model of the rows."""

from dataclasses import dataclass

from .._backends import Array, backend_of
from .._linalg.systems import identity_like, invert_symmetric


@dataclass(frozen=True)
class Normal:
    mean: Array
    covariance: Array
    precision: Array

    @classmethod
    def of(cls, mean: Array, covariance: Array, ridge: float) -> "Normal":
        covariance = covariance + ridge * identity_like(covariance)
        return cls(mean, covariance, invert_symmetric(covariance))

    def with_response(self, coef: Array, variance: float) -> "Normal":
        """The joint model of these columns and ``y = coef[0] + z @ coef[1:] + noise``.

        The precision is built directly, because a small noise makes the covariance singular.
        """
        xp = backend_of(coef).xp
        slopes, zero = coef[1:], xp.zeros_like(coef[:1])

        def bordered(matrix: Array, side: Array, corner: Array) -> Array:
            top = xp.concat([matrix, side[:, None]], axis=1)
            return xp.concat([top, xp.concat([side, corner])[None, :]])

        shared, contrast = self.covariance @ slopes, xp.concat([-slopes, zero + 1])
        return Normal(
            xp.concat([self.mean, coef[:1] + xp.sum(self.mean * slopes)]),
            bordered(self.covariance, shared, zero + xp.sum(shared * slopes) + variance),
            bordered(self.precision, 0 * slopes, zero) + contrast[:, None] * contrast / variance,
        )
