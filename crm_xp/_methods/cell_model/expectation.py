"""What the rest of its row leads one to expect of a cell."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from crm_xp._core.backends import Array, backend_of

from .densities import log_t
from .marginals import Marginals
from .settings import SETTINGS

#: Takes the entries for some cells out of a table, or out of a vector with one for each column.
Pick = Callable[[Array], Array]


@dataclass(frozen=True)
class Expectation:
    """After its column's map, a good cell has a t density of this ``mean`` and scale ``sd``."""

    marginals: Marginals
    mean: Array
    sd: Array
    dof: Array

    def at(self, of_table: Pick, of_columns: Pick) -> "Expectation":
        """That of some of the cells."""
        marginals = self.marginals.at(of_columns)
        return Expectation(marginals, of_table(self.mean), of_table(self.sd), of_columns(self.dof))

    def t(self, X: Array) -> Array:
        return (self.marginals.forward(X) - self.mean) / self.sd

    def density(self, X: Array) -> Array:
        """Of standardised values. It is 0 for one that would itself be outlying."""
        xp, t = backend_of(X).xp, self.t(X)
        density = xp.exp(log_t(t, self.dof)) / (self.sd * self.marginals.stretch(X))
        return xp.where(xp.abs(t) < SETTINGS.gross_size, density, 0.0)

    def quantile(self, t: Array | float) -> Array:
        """The standardised values that lie ``t`` scales from the mean."""
        return self.marginals.back(self.mean + t * self.sd)[0]


def most_telling(sizes: np.ndarray) -> np.ndarray:
    """The positions of each row's largest ``sizes``, and -1 for those that are 0."""
    best = np.argsort(-sizes, axis=1, kind="stable")[:, : SETTINGS.telling_columns]
    return np.where(np.take_along_axis(sizes, best, axis=1) > 0, best, -1)
