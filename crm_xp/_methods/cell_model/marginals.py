"""Each column on its own: the map that removes its skew, and the density of its bad cells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import log

from crm_xp._core.backends import Array, backend_of
from crm_xp._format import stored_as

from .densities import log_bad
from .discrete import DiscreteTails
from .settings import SETTINGS
from .shifts import Shifts

_LARGEST = 1e6  # z is cut here, so that its square times a precision stays finite in float32.


@stored_as("marginals")
@dataclass(frozen=True)
class Marginals:
    """Tukey's g: ``z = log(1 + g u) / g`` for ``u = (x - median) / scale``."""

    median: Array
    scale: Array
    skew: Array  # g; None if it is 0 in every column
    discrete: Array
    discrete_tails: DiscreteTails | None
    knee: Array | float = 0.0  # the z on the short side from which the map is linear
    shifts: Shifts | None = None

    def straight(self) -> "Marginals":
        """With no skew, under which linear relations between the columns stay linear."""
        return replace(self, skew=None)

    def cautious(self) -> "Marginals":
        """With less density for shifts, since to rewrite a true tail is worse than to miss one."""
        if self.shifts is None:
            return self
        bad_share = self.shifts.bad_share * SETTINGS.shift_odds
        return replace(self, shifts=replace(self.shifts, bad_share=bad_share))

    def forward(self, X: Array) -> Array:
        backend, u, g = backend_of(X), (X - self.median) / self.scale, self.skew
        if g is not None:
            xp, knee = backend.xp, backend.xp.expm1(self.knee * backend.xp.abs(g))
            bent = xp.maximum(g * u, knee)
            u = xp.where(g == 0, u, (xp.log1p(bent) + (g * u - bent) / (1 + knee)) / g)
        return backend.clip(u, -_LARGEST, _LARGEST)

    def stretch(self, X: Array) -> Array:
        """One over the derivative of `forward`."""
        xp, g = backend_of(X).xp, self.skew
        if g is None:
            return self.scale
        bent = xp.maximum(g * (X - self.median) / self.scale, xp.expm1(self.knee * xp.abs(g)))
        return self.scale * (1 + bent)

    def at(self, pick: Callable[[Array], Array]) -> "Marginals":
        """The maps of some cells, whose entries ``pick`` takes from a vector of all columns'."""
        if pick(self.median) is self.median:
            return self
        shifts = self.shifts and self.shifts.at(pick)
        some = replace(self, median=pick(self.median), scale=pick(self.scale), shifts=shifts)
        if self.skew is None:
            return some
        return replace(some, skew=pick(self.skew), knee=pick(self.knee + 0 * self.skew))

    def back(self, z: Array) -> tuple[Array, Array]:
        """The inverse of `forward`, and its derivative."""
        backend, g = backend_of(z), self.skew
        xp = backend.xp
        if g is None:
            return self.median + self.scale * z, xp.broadcast_to(self.scale, z.shape)
        bent = xp.maximum(backend.clip(g * z, high=log(_LARGEST)), self.knee * xp.abs(g))
        slope = xp.exp(bent)
        u = xp.where(g == 0, z, (xp.expm1(bent) + (g * z - bent) * slope) / g)
        return self.median + self.scale * u, self.scale * slope

    def log_bad(self, X: Array, z: Array) -> Array:
        """The log density of a bad cell's mapped value ``z``: Cauchy's, or that of the shifts."""
        if self.shifts is None:
            return log_bad(z)
        return backend_of(z).xp.maximum(log_bad(z), self.log_shifted(X))

    def log_shifted(self, X: Array) -> Array:
        assert self.shifts is not None
        return self.shifts.log_density(X) + backend_of(X).xp.log(self.stretch(X))
