"""The results of the regressions."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like, move_to, to_numpy
from crm_xp._core.errors import CRMError, InputError, NoStandardErrors
from crm_xp._core.linalg.products import count_nonzero
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table, read_new_rows

from .counts import share
from .families import FamilyFit
from .inference import Inference, check_level, coefficient_table
from .new_rows import warn_of_wild_cells
from .summary import Summary
from .uncertainty import Uncertainty
from .without_data import Digest, Learned, drop_rows

_STORED = "This fit was stored by a release that kept no standard errors or intervals: refit it."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionFit(Learned):
    """A robust linear fit. Its arrays are in the library, device and float type of ``X``.

    Attributes
    ----------
    coef : array of shape (p,)
        The slopes, one for each of `feature_names`.
    intercept : float
        0 if ``fit_intercept=False``.
    scale : float
        The robust standard deviation of the residuals. It is 1 for a family.
    weights : array of shape (n,)
        Each row's robustness weight, from 0 to 1. It is 0 too in a row that was left out.
    residuals : array of shape (n,)
        ``y`` minus the fit, on the imputed predictors. NaN where ``y`` is missing.
    r_squared : float
        The share of the weighted variation of ``y`` that the fit explains; for a family, of the
        deviance.
    n_iter : int
        The iterations that were run.
    converged : bool
        False if the iterations stopped before meeting the tolerance.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(100, 3, random_state=0)
    >>> fit = crm_xp.mm_regression(data.X, data.y)
    >>> fit.coef.shape, fit.converged
    ((3,), True)
    """

    coef: Array
    intercept: float
    scale: float
    weights: Array
    residuals: Array
    r_squared: float
    n_iter: int
    converged: bool
    _method: str
    _estimated: tuple[bool, ...]  # intercept first; False for a coefficient that is fixed at 0
    _schema: Schema
    _filler: Any  # of missing cells in new rows: a GapFiller, or the Cleaner of a penalised fit
    _credible_distance: Array  # (p,) how far from its median a new cell draws no warning
    _uncertainty: Uncertainty | None = None  # None in fits of format 0
    _n_left_out: int = 0  # rows with no sample weight or no response
    _labels: Any = None  # a data frame's index
    _doubt: str = ""  # about its rejected rows, for the summary
    _family: FamilyFit | None = None

    @property
    def family(self) -> str:
        """That of the response: "normal", "binomial" or "poisson"."""
        return self._family.family.name if self._family else "normal"

    @property
    def deviance(self) -> float:
        """That of a family's rows that were not rejected. A normal fit has none, and gives NaN."""
        return self._family.deviance if self._family else float("nan")

    @property
    def feature_names(self) -> list[str]:
        """The name of each slope: a column's, ``column[level]`` for a dummy, x0, or a term's."""
        return self._schema.coefficient_names[1:]

    def predict(self, X: Any) -> Array:
        """Predict the response. Missing cells are predicted from the rest of their row.

        Other cells are taken as true, with a warning if one is far outside the fitted values.

        Parameters
        ----------
        X : array or data frame of shape (m, p)
            Rows with the columns of the fit, on any backend.

        Returns
        -------
        array of shape (m,)
            In the library and on the device of ``X``; NumPy for a data frame.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
        >>> crm_xp.crm(data.X, data.y).predict([[0.0, 0.0], [1.0, float("nan")]]).shape
        (2,)
        """
        table, has_missing = read_new_rows(X, self._schema)
        with backend_of(table.values).computing():
            warn_of_wild_cells(table, self._filler.units, self._credible_distance)
            return self._linear(self._filler.fill(table.values) if has_missing else table.values)

    def predict_interval(self, X: Any, level: float = 0.95) -> Array:
        """Compute intervals that hold the responses of good new rows.

        They allow for the noise, with the skew, the tails and the unequal size that the residuals
        show; for the error of the coefficients; and for that of each row's imputations.

        Parameters
        ----------
        X : array or data frame of shape (m, p)
        level : float, default 0.95

        Returns
        -------
        array of shape (m, 2)
            The lower and upper limits. Skewed noise puts them at unequal distances from `predict`.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
        >>> crm_xp.crm(data.X, data.y).predict_interval([[0.0, 0.0]]).round()
        array([[ 9., 11.]])
        """
        if self._uncertainty is None:
            raise CRMError(_STORED)
        if self._family:
            raise InputError(
                f"A fit with family={self.family!r} has no intervals for new responses. Use "
                "predict for their means, and conf_int for the coefficients."
            )
        level, (table, _) = check_level(level), read_new_rows(X, self._schema)
        backend = backend_of(table.values)
        with backend.computing():
            filled, variance = self._complete(replace(table, values=backend.adopt(table.values)))
            offsets = self._uncertainty.offsets(filled, self._filler.units, variance, level)
            return self._fitted(filled, table)[:, None] + self.scale * offsets

    def _complete(self, table: Table) -> tuple[Array, Array]:
        """The rows as `predict` uses them, and the variance that this adds, in scale units."""
        warn_of_wild_cells(table, self._filler.units, self._credible_distance)
        slopes = move_like(self.coef, table.values) / self.scale
        return self._filler.fill(table.values), self._filler.variance(table.values, slopes)

    @property
    def std_error(self) -> Array:
        """The sandwich standard errors, shape (1 + p,), intercept first.

        One is 0 for a coefficient that is fixed at 0, and infinite if no kept row bears on it.
        """
        return move_like(self._inference().std_error, self.coef)

    @property
    def p_values(self) -> Array:
        """Two-sided, for each coefficient being 0, shape (1 + p,). They agree with `conf_int`."""
        return move_like(self._inference().p_values, self.coef)

    def conf_int(self, level: float = 0.95) -> Array:
        """Compute confidence intervals, from the standard errors and Student's t.

        Parameters
        ----------
        level : float, default 0.95

        Returns
        -------
        array of shape (1 + p, 2)
            The lower and upper limits, intercept first.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
        >>> crm_xp.crm(data.X, data.y).conf_int().shape
        (3, 2)
        """
        return move_like(self._inference().intervals(level), self.coef)

    def coefficients(self, level: float = 0.95) -> Any:
        """Tabulate the coefficients, one in each row, with intervals at ``level``.

        Returns
        -------
        data frame or NumPy structured array of shape (1 + p,), or (p,) with no intercept
            With the fields ``name`` (the index, in pandas) and ``coef``; and, if the fit has
            standard errors, ``std_error``, ``t``, ``p_value``, ``lower`` and ``upper``. A family
            adds ``odds_ratio`` or ``rate_ratio``, and the limits of that.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
        >>> crm_xp.crm(data.X, data.y).coefficients()["name"].tolist()
        ['(Intercept)', 'x0', 'x1']
        """
        columns = {} if self._no_errors else self._inference().columns(level)
        return tabulate(self, columns)

    def _ratios(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """For a family, the exponentials of the coefficients and of their limits, if given."""
        if self._family is None:
            return {}
        name, own = self._family.family.ratio.replace(" ", "_"), {"": estimate_of(self)}
        own |= {f"_{end}": columns[end] for end in ("lower", "upper") if end in columns}
        return {name + end: self._family.ratios(values) for end, values in own.items()}

    @property
    def _no_errors(self) -> str:
        """Why the fit has no standard errors, if it has none."""
        if self._uncertainty is None:
            return _STORED
        return "" if self._uncertainty.std_error else self._uncertainty.caveat

    def _inference(self) -> Inference:
        if self._uncertainty is None or self._no_errors:
            raise NoStandardErrors(self._no_errors)
        errors, own = np.array(self._uncertainty.std_error), self._uncertainty.coef_freedom
        return Inference(estimate_of(self), errors, own or self._uncertainty.freedom)

    def _fitted(self, design: Array, table: Table) -> Array:
        """From the ``design`` of the table's rows, with any effects of theirs."""
        return self._linear(design)

    def _linear(self, X: Array) -> Array:
        # The product makes a new array: one made in torch's inference mode cannot join a graph.
        return X @ (1 * move_like(self.coef, X)) + self.intercept

    def to(self, backend: Any = None, device: Any = None) -> Self:
        """Copy the fit to another backend or device. Data frames in it stay as they are.

        Parameters
        ----------
        backend, device
            As in `crm`. After ``to("numpy")`` the fit can be unpickled without torch or CuPy.
            A device may come first and alone, as for a tensor: ``to("cpu")``, ``to("cuda:0")``.
            Tensors then stay tensors, and a ``torch.device`` makes tensors of any arrays.

        Returns
        -------
        A fit of the same class, with the same shapes.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
        >>> type(crm_xp.crm(data.X, data.y).to("numpy").coef)
        <class 'numpy.ndarray'>
        """
        return move_to(self, backend, device)

    def without_data(self) -> Self:
        """Copy the fit without its training rows, to store or to share.

        The copy treats new rows, summarises and pickles as the fit does. Whatever needs the rows,
        such as ``residuals``, raises a `CRMError` that is also an ``AttributeError``. Single
        values remain: each column's least, greatest and middle ones, its codes and its labels.

        Returns
        -------
        A fit of the same class, whose size does not depend on the number of rows.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
        >>> small = crm_xp.crm(data.X, data.y).without_data()
        >>> small.predict(data.X).shape, hasattr(small, "residuals")
        ((100,), False)
        """
        if hasattr(self._filler, "donors"):
            raise CRMError(
                "This fit was stored by a release that filled missing cells from the training "
                "rows, so it cannot do without them: refit it."
            )
        return drop_rows(self, self._digest or Digest(repr(self), self._facts()))

    def summary(self, level: float = 0.95) -> Summary:
        """Tabulate the fit, with its standard errors, p-values and intervals at ``level``.

        Returns
        -------
        Summary
            It shows as text, or as HTML in a notebook.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(100, 2, random_state=0)
        >>> print(crm_xp.crm(data.X, data.y).summary())  # doctest: +ELLIPSIS
        CRM regression...
        """
        if self._uncertainty is None or self._no_errors:
            return self._summarize({}, {"Standard errors": f"none. {self._no_errors}"})
        caveat = {"Caution": self._uncertainty.caveat} if self._uncertainty.caveat else {}
        return self._summarize(self._inference().as_text(level), caveat)

    def _summarize(self, columns: dict[str, list[str]], facts: dict[str, str]) -> Summary:
        """The summary, with more columns for the coefficients and more facts."""
        coef = [f"{value:.5g}" for value in estimate_of(self)]
        if self._family:
            ratios = self._family.ratios(estimate_of(self))
            columns = columns | {self._family.family.ratio: [f"{ratio:.4g}" for ratio in ratios]}
        lines = zip(self._schema.coefficient_names, coef, *columns.values(), strict=True)
        redundant = ["(redundant)", *[""] * len(columns)]
        rows = [
            list(line) if estimated else [line[0], *redundant]
            for line, estimated in zip(lines, self._estimated, strict=True)
        ]
        rows = list(compress(rows, self._shown()))
        kind = f" {self._family.family.title}" if self._family else ""
        title = f"{self._method[0].upper()}{self._method[1:]}{kind} regression"
        own = (self._digest and self._digest.facts) or self._facts()
        return Summary(title, ["", "coef", *columns], rows, own | facts)

    def _shown(self) -> list[bool]:
        """The coefficients that a summary lists."""
        return [self._estimated[0], *[True] * self.coef.shape[0]]

    @property
    def _n_rows(self) -> int:
        return int(self.weights.shape[0]) - self._n_left_out

    @property
    def _n_rejected(self) -> int:
        return self._n_rows - count_nonzero(self.weights)

    def _facts(self) -> dict[str, str]:
        ending = "yes, after" if self.converged else "NO, stopped after"
        baselines = [
            f"{c.name}[{(c.levels or ())[0]}]"
            for c, _ in self._schema.dummies()
            if c.baseline and self._schema.terms is None
        ]
        groups = self._uncertainty.describe_groups() if self._uncertainty else ""
        noise = {"Residual scale": f"{self.scale:.4g}", "Robust R²": f"{self.r_squared:.4f}"}
        return (
            ({"Baseline levels": ", ".join(baselines)} if baselines else {})
            | ({"Groups": groups} if groups else {})
            | {
                "Rows": f"{self._n_rows:,}"
                + f", and {self._n_left_out:,} left out" * (self._n_left_out > 0),
                **(self._family.facts() if self._family else noise),
                "Converged": f"{ending} {self.n_iter} iteration{'s' * (self.n_iter != 1)}",
                "Rejected rows": share(self._n_rejected, self._n_rows),
            }
            | ({"Another fit": self._doubt} if self._doubt else {})
        )

    def __repr__(self) -> str:
        if self._digest:
            return self._digest.text
        details = ", ".join(self._details())
        return f"<{type(self).__name__}: {self._method}, {details}>"

    def _details(self) -> list[str]:
        size = f"{self._n_rows:,} x {self.coef.shape[0]}"
        return [
            size,
            self.family if self._family else f"scale {self.scale:.4g}",
            "converged" if self.converged else "NOT converged",
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LTSFit(RegressionFit):
    """A reweighted least trimmed squares fit, with the raw fit behind it.

    Attributes
    ----------
    h : int
        The number of rows that the raw fit covers.
    objective : float
        The sum of its ``h`` smallest squared residuals.
    raw_coef : array of shape (p,)
    raw_intercept : float

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(100, 3, random_state=0)
    >>> crm_xp.lts_regression(data.X, data.y).h
    52
    """

    h: int
    objective: float
    raw_coef: Array
    raw_intercept: float


def unwrap(result: Any, kind: type, makers: str) -> Any:
    """The result itself, or that of a fitted estimator."""
    result = getattr(result, "result_", result)
    if not isinstance(result, kind):
        raise InputError(
            f"Pass the result of {makers}, or a fitted estimator; got {type(result).__name__}."
        )
    return result


def family_of(fit: Any) -> FamilyFit | None:
    return getattr(fit, "_family", None)


def filler_of(fit: RegressionFit) -> Any:
    return fit._filler


def estimated_coefficients(fit: RegressionFit) -> tuple[bool, ...]:
    """Intercept first; False for a coefficient that is fixed at 0."""
    return fit._estimated


def unrepaired_residuals(fit: RegressionFit, X: Array, y: Array) -> Array:
    """On the rows as they came, with only their missing cells filled."""
    return move_like(y - fit.intercept, X) - fit._filler.fill(X) @ fit.coef


def summarize(fit: RegressionFit, columns: dict[str, list[str]], facts: dict[str, str]) -> Summary:
    return fit._summarize(columns, facts)


def estimate_of(fit: RegressionFit) -> np.ndarray:
    """The intercept and the slopes, on the host in float64."""
    return np.r_[fit.intercept, to_numpy(fit.coef).astype(float)]


def tabulate(fit: RegressionFit, columns: dict[str, np.ndarray]) -> Any:
    columns = {"coef": estimate_of(fit)} | columns | fit._ratios(columns)
    return coefficient_table(fit._schema, fit._estimated[0], columns)


def rows_used(fit: RegressionFit) -> int:
    return fit._n_rows


def doubt_of(fit: RegressionFit) -> str:
    return fit._doubt


def labels_of(fit: RegressionFit) -> Any:
    return fit._labels
