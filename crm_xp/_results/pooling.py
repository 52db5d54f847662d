"""Rubin's rules, which combine the fits to several drawn tables. The inputs are small, so all of
this is on the host."""

from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np

from crm_xp._core.backends import backend_of, is_array, move, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.options import check_number
from crm_xp._format import Stored

from .inference import Inference
from .summary import Summary


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledFit(Stored):
    """The estimates from several drawn tables, as `pool` combines them, in the order given.

    Each is a pandas series or frame if the estimates were, and else an array of their library.

    Attributes
    ----------
    coef, std_error : array or series of shape (k,)
    covariance : array or data frame of shape (k, k)
    degrees_of_freedom : array or series of shape (k,)
        Barnard and Rubin's.
    missing_information : array or series of shape (k,)
        The fraction of the information on each coefficient that gaps and doubtful cells cost.
    n_draws : int

    Examples
    --------
    >>> import crm_xp
    >>> crm_xp.pool([1.0, 2.0, 3.0], [4.0, 4.0, 4.0]).degrees_of_freedom.round(1)
    array([32.])
    """

    coef: Any
    std_error: Any
    covariance: Any
    degrees_of_freedom: Any
    missing_information: Any
    n_draws: int

    def conf_int(self, level: float = 0.95) -> Any:
        """Compute confidence intervals, from the standard errors and Student's t.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        array or data frame of shape (k, 2)
            The lower and upper limits.

        Examples
        --------
        >>> import crm_xp
        >>> crm_xp.pool([1.0, 2.0, 3.0], [4.0, 4.0, 4.0]).conf_int().round(1)
        array([[-2.7,  6.7]])
        """
        return _like(self._inference().intervals(level), self.coef, ["lower", "upper"])

    def summary(self, level: float = 0.95) -> Summary:
        """Tabulate the coefficients, with tests and intervals at ``level``.

        Returns
        -------
        Summary
            It shows as text, or as HTML in a notebook.

        Examples
        --------
        >>> import crm_xp
        >>> print(crm_xp.pool([1.0, 2.0, 3.0], [4.0, 4.0, 4.0]).summary())  # doctest: +ELLIPSIS
        Estimates pooled by Rubin's rules...
        """
        inference = self._inference()
        names = _names(self.coef) or range(len(inference.estimate))
        columns = {"": list(map(str, names)), "coef": [f"{b:.5g}" for b in inference.estimate]}
        columns |= inference.as_text(level)
        columns["df"] = [f"{df:.1f}" for df in _on_host(self.degrees_of_freedom)]
        columns["missing info"] = [f"{share:.0%}" for share in _on_host(self.missing_information)]
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        facts = {"Drawn tables": str(self.n_draws)}
        return Summary("Estimates pooled by Rubin's rules", list(columns), rows, facts)

    def _inference(self) -> Inference:
        freedom = tuple(_on_host(self.degrees_of_freedom))
        return Inference(_on_host(self.coef), _on_host(self.std_error), freedom)

    def __repr__(self) -> str:
        return f"<PooledFit: {self.coef.shape[0]} coefficients from {self.n_draws} drawn tables>"


def pool(estimates: Any, covariances: Any, *, complete_df: float | None = None) -> PooledFit:
    """Combine the fits of one model to the tables from `CellFit.sample`, by Rubin's rules.

    Parameters
    ----------
    estimates : m arrays or pandas series of shape (k,), or m numbers
        One for each table, such as statsmodels' ``fit.params``.
    covariances : m arrays or data frames of shape (k, k), or m variances
        Such as ``fit.cov_params()``.
    complete_df : float, optional
        The degrees of freedom that one fit has, such as ``n - k``. By default they are infinite,
        which makes the intervals of a small table too short.

    Returns
    -------
    PooledFit

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(300, 4, random_state=0)
    >>> columns = [table[:, 0] for table in crm_xp.find_cells(data.X).sample(5)]
    >>> means, variances = [x.mean() for x in columns], [x.var(ddof=1) / 300 for x in columns]
    >>> crm_xp.pool(means, variances, complete_df=299).conf_int().shape
    (1, 2)
    """
    complete = inf if complete_df is None else check_number("complete_df", complete_df, 1)
    estimates, covariances = _listed(estimates, "estimates"), _listed(covariances, "covariances")
    Q, U = _read(estimates, covariances)
    m, centered = len(Q), Q - Q.mean(axis=0)
    between = (1 + 1 / m) * centered.T @ centered / (m - 1)
    total = U.mean(axis=0) + between
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.nan_to_num(np.diag(between) / np.diag(total))  # 0 for a fixed coefficient
        observed = complete * (1 - 2 / (complete + 3)) * (1 - share) if complete < inf else inf
        freedom = 1 / (share**2 / (m - 1) + 1 / observed)
    return PooledFit(
        coef=_like(Q.mean(axis=0), estimates[0]),
        std_error=_like(np.sqrt(np.diag(total)), estimates[0]),
        covariance=_like(total, estimates[0]),
        degrees_of_freedom=_like(freedom, estimates[0]),
        missing_information=_like(share + (1 - share) * 2 / (freedom + 3), estimates[0]),
        n_draws=m,
    )


def _listed(values: Any, name: str) -> list[Any]:
    """One item for each table. Those of a data frame are its rows."""
    if hasattr(values, "iterrows"):
        return [row for _, row in values.iterrows()]
    if is_array(values) and values.ndim:
        with backend_of(values).current():
            return [values[i, ...] for i in range(values.shape[0])]
    if not np.iterable(values):
        raise InputError(f"{name} must be a list with one item for each table; got {values!r}.")
    return list(values)


def _read(estimates: list[Any], covariances: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Of shapes (m, k) and (m, k, k)."""
    if len(estimates) < 2 or len(covariances) != len(estimates):
        raise InputError(
            f"pool got {len(estimates)} estimates and {len(covariances)} covariances. Give one of "
            "each for every drawn table, and at least two tables."
        )
    Q = [np.atleast_1d(_on_host(estimate)) for estimate in estimates]
    U, k = [np.atleast_2d(_on_host(covariance)) for covariance in covariances], len(Q[0])
    for i, (q, u) in enumerate(zip(Q, U, strict=True)):
        if q.shape != (k,) or u.shape != (k, k):
            raise InputError(
                f"Fit {i} has estimates of shape {q.shape} and a covariance of shape {u.shape}, "
                f"not {(k,)} and {(k, k)}. Fit the same terms to every table, and pass whole "
                "covariance matrices: numpy.diag(std_error**2) makes one of standard errors."
            )
        if not (np.isfinite(q).all() and np.isfinite(u).all() and (np.diag(u) >= 0).all()):
            raise InputError(
                f"Fit {i} has a value that is not finite, or a negative variance. Check that it "
                "converged, and drop any term that its table does not determine."
            )
        for names in (_names(estimates[i]), _names(covariances[i])):
            if names and (first := _names(estimates[0])) and names != first:
                raise InputError(
                    f"Fit {i} has the names {names}, but the first estimates have {first}. "
                    "Give every fit the same terms, in the same order."
                )
    return np.stack(Q), np.stack(U)


def _on_host(values: Any) -> np.ndarray:
    values = to_numpy(backend_of(values).adopt(values)) if is_array(values) else values
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"pool needs numbers, but got a {type(values).__name__}. Pass each fit's coefficients "
            "and their covariance matrix, such as fit.params and fit.cov_params()."
        ) from error


def _names(values: Any) -> list[Any] | None:
    labels = frames.row_labels(frames.as_frame(values, "estimates"))
    return None if labels is None else list(labels)


def _like(values: np.ndarray, estimate: Any, columns: list[str] | None = None) -> Any:
    """A vector or a matrix with the names of one ``estimate``, or in its library."""
    if _names(estimate) is None:
        if not is_array(estimate) or isinstance(estimate, np.ndarray | np.generic):
            return values
        return move(values, backend_of(estimate))
    if values.ndim == 1:
        return type(estimate)(values, estimate.index)
    return type(estimate.to_frame())(values, estimate.index, columns or estimate.index)
