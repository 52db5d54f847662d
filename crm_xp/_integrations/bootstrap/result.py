"""What a bootstrap gives."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from crm_xp._core.backends import Array, move_like, move_to, to_numpy
from crm_xp._core.errors import NoStandardErrors, warn
from crm_xp._data.inputs.options import check_choice
from crm_xp._format import Stored
from crm_xp._methods.penalized.result import PenalizedFit
from crm_xp._results.cells import replacements_of, schema_of
from crm_xp._results.cellwise import CellwiseFit
from crm_xp._results.fits import (
    RegressionFit,
    estimate_of,
    estimated_coefficients,
    rows_used,
    summarize,
    tabulate,
    unwrap,
)
from crm_xp._results.inference import Inference, check_level
from crm_xp._results.summary import Summary

_FEWEST_BEYOND = 10  # resamples beyond each end of a percentile interval


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BootstrapResult(Stored):
    """The spread of a fit over resamples. Coefficients are in the order intercept, slopes.

    Arrays are on the backend of ``X``. A coefficient that is fixed at 0 (no intercept, or a
    redundant column) has standard error 0 and p-value 1. One that separates a family's outcomes
    has an infinite standard error, as in the fit.

    Attributes
    ----------
    fit : RegressionFit
        The fit to the whole data.
    samples : array of shape (n_resamples - n_failed, 1 + p)
        The coefficients of the resamples. Under ``unseen_levels="missing"``, NaN for a level
        that one did not draw.
    cell_stability : array or data frame of shape (n, p), or None for a casewise fit
        How often each cell was flagged, out of the resamples that drew its row.
    failures : dict
        For each reason that resamples gave no fit, how many did. They are left out.
    n_unconverged : int
        The resamples whose fit stopped unconverged. They are kept.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
    >>> result = crm_xp.bootstrap(crm_xp.CRMRegressor(), data.X, data.y, 20)
    >>> result.std_error.shape, result.conf_int().shape, result.n_failed
    ((3,), (3, 2), 0)
    """

    fit: RegressionFit
    samples: Array
    cell_stability: Any
    failures: dict[str, int]
    n_unconverged: int
    _stability: Array  # by feature
    _std_error: tuple[float, ...]
    _n_groups: int = 0  # 0 if single rows were drawn

    @property
    def n_failed(self) -> int:
        """The number of resamples that gave no fit."""
        return sum(self.failures.values())

    @property
    def n_resamples(self) -> int:
        """The number of resamples that were drawn."""
        return int(self.samples.shape[0]) + self.n_failed

    @property
    def estimate(self) -> Array:
        """The coefficients of the fit to the whole data, shape (1 + p,)."""
        return move_like(estimate_of(self.fit), self.samples)

    @property
    def std_error(self) -> Array:
        """The standard deviation of each coefficient over the resamples, shape (1 + p,)."""
        return move_like(np.array(self._std_error), self.samples)

    @property
    def p_values(self) -> Array:
        """Two-sided, for each coefficient being 0, shape (1 + p,). They agree with `conf_int`."""
        return move_like(self._inference.p_values, self.samples)

    @property
    def selection_frequency(self) -> Array:
        """The share of resamples in which each slope was not 0, shape (p,): for a lasso."""
        return move_like((to_numpy(self.samples)[:, 1:] != 0).mean(axis=0), self.samples)

    def conf_int(self, level: float = 0.95, method: str = "t") -> Array:
        """Compute confidence intervals.

        Parameters
        ----------
        level : float, default 0.95
        method : {"t", "percentile"}, default "t"
            The estimate plus or minus a multiple of its standard error, or quantiles of the
            resamples, which need a thousand or more of them.

        Returns
        -------
        array of shape (1 + p, 2)
            The lower and upper limits, intercept first.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
        >>> lower, upper = crm_xp.bootstrap(crm_xp.MMRegressor(), data.X, data.y, 20).conf_int().T
        >>> bool((lower < upper).all())
        True
        """
        if check_choice("method", method, ("t", "percentile")) == "t":
            return move_like(self._inference.intervals(level), self.samples)
        tails = 0.5 + np.array([-0.5, 0.5]) * check_level(level)
        if tails[0] * self.samples.shape[0] < _FEWEST_BEYOND:
            warn(
                f"Percentile intervals from {self.samples.shape[0]} resamples are too narrow and "
                f"unsteady. Draw {_FEWEST_BEYOND / tails[0]:,.0f} or more, or use method='t'."
            )
        limits = np.nanquantile(to_numpy(self.samples), tails, axis=0).T
        if self.fit.family != "normal":
            limits[np.isinf(self._std_error)] = -np.inf, np.inf
        return move_like(limits, self.samples)

    def coefficients(self, level: float = 0.95) -> Any:
        """Tabulate the coefficients with these errors, as `RegressionFit.coefficients` does."""
        if isinstance(self.fit, PenalizedFit):
            return tabulate(self.fit, {"chosen": np.r_[1, to_numpy(self.selection_frequency)]})
        return tabulate(self.fit, self._inference.columns(level))

    def flagged_cells(self) -> Any:
        """List the fit's flagged cells, as `CellMap.flagged_cells` does, with their ``stability``.

        Returns
        -------
        data frame or NumPy structured array of shape (cells,)

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(100, 4, k=12, random_state=0)
        >>> result = crm_xp.bootstrap(crm_xp.CRMRegressor(), data.X, data.y, 20)
        >>> bool(result.flagged_cells()["stability"][0] > 0.5)
        True
        """
        fit = unwrap(self.fit, CellwiseFit, "a cellwise estimator")
        stability = to_numpy(self._stability)
        return replacements_of(fit).flagged_table(schema_of(fit), fit.imputed, stability=stability)

    def summary(self, level: float = 0.95) -> Summary:
        """Tabulate the fit with its standard errors, p-values and intervals.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        Summary

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
        >>> "std err" in str(crm_xp.bootstrap(crm_xp.CRMRegressor(), data.X, data.y, 20).summary())
        True
        """
        if isinstance(self.fit, PenalizedFit):
            columns = {"chosen": ["", *(f"{s:.0%}" for s in to_numpy(self.selection_frequency))]}
        else:
            columns = self._inference.as_text(level)
        counts = f"{self.n_resamples}, of which {self.n_failed} failed"
        unconverged = f" and {self.n_unconverged} did not converge" * (self.n_unconverged > 0)
        return summarize(self.fit, columns, {"Resamples": counts + unconverged})

    def to(self, backend: Any = None, device: Any = None) -> Self:
        """Copy the result to another backend or device, as `RegressionFit.to` does."""
        return move_to(self, backend, device)

    def __repr__(self) -> str:
        counts = f"{self.n_resamples} resamples, {self.n_failed} failed"
        return f"<BootstrapResult: {counts}, of {self.fit}>"

    @property
    def _inference(self) -> Inference:
        """A standard error is no surer than the rows, the groups or the resamples behind it."""
        if isinstance(self.fit, PenalizedFit):
            raise NoStandardErrors("A penalised fit has no p-values: see selection_frequency.")
        rows = rows_used(self.fit) - sum(estimated_coefficients(self.fit))
        rows = min(rows, self._n_groups - 1) if self._n_groups else rows
        freedom = max(min(rows, self.samples.shape[0] - 1), 1)
        return Inference(estimate_of(self.fit), np.array(self._std_error), freedom)
