"""scikit-learn estimators: thin wrappers over the fit functions."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.exceptions import DataConversionWarning

from crm_xp._core.backends import Array, backend_of
from crm_xp._core.errors import InputError, warn
from crm_xp._core.statistics.weights import HAMPEL_LEVELS
from crm_xp._data.inputs.options import Seed
from crm_xp._data.inputs.response import read_vector
from crm_xp._data.inputs.responses import as_columns
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table
from crm_xp._data.reading import Reading, Roles
from crm_xp._methods.conditional.method import Conditional
from crm_xp._methods.conditional.pipeline import CellModelRegression
from crm_xp._methods.crm.api import CRM
from crm_xp._methods.crm.options import ETAS, Settings
from crm_xp._methods.mm_lts.api import MM
from crm_xp._methods.penalized.method import Penalized
from crm_xp._methods.pipeline import Execution, Regression
from crm_xp._results.summary import Summary

from .base import Estimator


class _Regressor(RegressorMixin, Estimator):
    """Passes its parameters to a method."""

    def __init__(
        self,
        *,
        missing_y: str,
        unseen_levels: str,
        backend: str | None,
        device: Any,
        random_state: Seed,
        progress: bool,
        missing_values: Any,
        bounds: Any,
        formula: str | None,
    ) -> None:
        self.missing_values, self.bounds, self.formula = missing_values, bounds, formula
        self.missing_y, self.unseen_levels, self.progress = missing_y, unseen_levels, progress
        self.backend, self.device, self.random_state = backend, device, random_state

    @abstractmethod
    def _method(self) -> Any: ...

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array or data frame of shape (n, p)
        y : array of shape (n,)
            Or (n, k), for the conditional and penalised methods. A formula may name it instead.
        sample_weight : array of shape (n,), optional
            Each multiplies its row's term in the estimating equations, and 0 leaves the row out.
        groups : array of shape (n,), or a column's name, optional
            As in `crm`.

        Returns
        -------
        self
        """
        self._hold(regression_of(self).run(X, y, Roles(sample_weight=sample_weight, groups=groups)))
        if tuple(y.shape if hasattr(y, "shape") else np.asarray(y).shape)[1:] == (1,):
            # The wording is scikit-learn's contract.
            warn(
                "A column-vector y was passed when a 1d array was expected. Pass shape (n,).",
                DataConversionWarning,
            )
        return self

    def predict(self, X: Any) -> Array:
        """Predict the response, as the fit's own ``predict`` does.

        Parameters
        ----------
        X : array or data frame of shape (m, p)

        Returns
        -------
        array of shape (m,)
        """
        return self._fitted.predict(self._read(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the ordinary R² of the predictions, or its mean over several responses.

        It is not robust: to tune on contaminated data, score by ``"neg_median_absolute_error"``.

        Parameters
        ----------
        X : array or data frame of shape (m, p)
        y : array of shape (m,)
        sample_weight : array of shape (m,), optional

        Returns
        -------
        float
        """
        predicted = self.predict(X)
        if predicted.ndim == 1:
            return _r_squared(predicted, y, sample_weight)
        ys = as_columns(y) or [y]
        if len(ys) != predicted.shape[1]:
            raise InputError(
                f"y must have a column for each of the {predicted.shape[1]} responses."
            )
        pairs = zip(as_columns(predicted) or [], ys, strict=True)
        return sum(_r_squared(*pair, sample_weight) for pair in pairs) / len(ys)

    def predict_interval(self, X: Any, level: float = 0.95) -> Array:
        """Compute intervals of shape (m, 2), as `RegressionFit.predict_interval` does."""
        return self._fitted.predict_interval(self._read(X), level)

    def coefficients(self, level: float = 0.95) -> Any:
        """Tabulate the coefficients, as `RegressionFit.coefficients` does."""
        return self._fitted.coefficients(level)

    def summary(self, level: float = 0.95) -> Summary:
        """Tabulate the fit, as `RegressionFit.summary` does."""
        return self._fitted.summary(level)

    @property
    def feature_names_(self) -> list[str]:
        """The name of each of ``coef_``, dummies included."""
        return self._fitted.feature_names


def _r_squared(predicted: Array, y: Any, sample_weight: Any) -> float:
    backend = backend_of(predicted)
    xp, rows = backend.xp, Table(backend.adopt(predicted)[:, None], Schema.unnamed(1))
    y = read_vector(y, "y", rows)
    with backend.current():
        weights = xp.ones_like(y)
        if sample_weight is not None:
            weights = read_vector(sample_weight, "sample_weight", rows)
        left = float(xp.sum(weights * (y - rows.values[:, 0]) ** 2))
        total = float(xp.sum(weights * (y - xp.sum(weights * y) / xp.sum(weights)) ** 2))
    return 1 - left / total if total > 0 else float(left == 0)


class _CellwiseRegressor(_Regressor):
    def flagged_cells(self) -> Any:
        """List the flagged cells, worst first, as `CellwiseFit.flagged_cells` does."""
        return self._fitted.flagged_cells()

    def explain(self, X: Any = None, min_probability: float = 0.5) -> Any:
        """List the suspect cells and say why, as the fit's own ``explain`` does."""
        return self._fitted.explain(X, min_probability)


class _CleaningRegressor(_CellwiseRegressor):
    def predict(self, X: Any, clean: bool = True) -> Array:
        """Predict the response of rows of shape (m, p), as `ConditionalFit.predict` does."""
        return self._fitted.predict(self._read(X), clean)

    def clean(self, X: Any) -> tuple[Any, Any]:
        """Flag and impute the cells of rows of shape (m, p), as `ConditionalFit.clean` does."""
        return self._fitted.clean(X)


class CRMRegressor(_CellwiseRegressor):
    """Cellwise robust M regression as a scikit-learn estimator.

    The parameters are those of `crm`. ``formula`` stands for its ``y``; if
    that has no left side, as in "a + I(a**2)", ``fit`` takes the response.

    Attributes
    ----------
    result_ : CellwiseFit
        The fit. Each of its fields is also an attribute here, with a trailing underscore:
        ``coef_`` of shape (p,), ``imputed_`` of shape (n, p), and so on.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (p,)
        If ``X`` was a data frame whose column names are strings.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(random_state=0)
    >>> model = crm_xp.CRMRegressor().fit(data.X, data.y)
    >>> model.score(data.X_clean, data.y) > 0.99
    True
    """

    def __init__(
        self,
        *,
        formula: str | None = None,
        outlyingness_factor: float = 1.5,
        etas: Sequence[float] = ETAS,
        hampel: Sequence[float] = HAMPEL_LEVELS,
        start: Any = "mm",
        center: str = "median",
        scale: str | None = "qn",
        fit_intercept: bool = True,
        protect: Any = "auto",
        max_donors: int | str | None = "auto",
        tol: float = 0.01,
        max_iter: int = 100,
        variant: str = "guarded",
        missing_values: Any = None,
        bounds: Any = None,
        missing_y: str = "error",
        unseen_levels: str = "error",
        backend: str | None = None,
        device: Any = None,
        random_state: Seed = 0,
        progress: bool = False,
    ) -> None:
        super().__init__(
            missing_y=missing_y,
            unseen_levels=unseen_levels,
            backend=backend,
            device=device,
            random_state=random_state,
            progress=progress,
            missing_values=missing_values,
            bounds=bounds,
            formula=formula,
        )
        self.outlyingness_factor, self.etas, self.hampel = outlyingness_factor, etas, hampel
        self.start, self.center, self.scale = start, center, scale
        self.fit_intercept, self.protect, self.max_donors = fit_intercept, protect, max_donors
        self.tol, self.max_iter, self.variant = tol, max_iter, variant

    def _method(self) -> CRM:
        settings = Settings.checked(
            self.outlyingness_factor,
            self.etas,
            self.hampel,
            self.max_donors,
            self.tol,
            self.max_iter,
            self.variant,
        )
        return CRM(settings, self.start, self.center, self.scale, self.fit_intercept, self.protect)


class ConditionalRegressor(_CleaningRegressor):
    """The conditional method as a scikit-learn estimator.

    The parameters are those of `conditional_regression`. ``formula`` stands for its ``y``; if
    that has no left side, as in "a + I(a**2)", ``fit`` takes the response.

    Attributes
    ----------
    result_ : ConditionalFit
        The fit. Its fields and the input's description are attributes, as in `CRMRegressor`.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(row_fraction=0, scattered=0.05, random_state=0)
    >>> model = crm_xp.ConditionalRegressor().fit(data.X, data.y)
    >>> model.score(data.X, data.y) > 0.9
    True
    """

    def __init__(
        self,
        *,
        formula: str | None = None,
        family: str = "normal",
        false_alarms: float = 0.02,
        noise: str = "auto",
        fit_intercept: bool = True,
        protect: Any = "auto",
        tol: float = 0.1,
        max_iter: int = 100,
        missing_values: Any = None,
        bounds: Any = None,
        missing_y: str = "error",
        unseen_levels: str = "error",
        backend: str | None = None,
        device: Any = None,
        random_state: Seed = 0,
        progress: bool = False,
    ) -> None:
        super().__init__(
            missing_y=missing_y,
            unseen_levels=unseen_levels,
            backend=backend,
            device=device,
            random_state=random_state,
            progress=progress,
            missing_values=missing_values,
            bounds=bounds,
            formula=formula,
        )
        self.false_alarms, self.fit_intercept, self.protect = false_alarms, fit_intercept, protect
        self.family, self.noise, self.tol, self.max_iter = family, noise, tol, max_iter

    def _method(self) -> Conditional:
        return Conditional(
            family=self.family,
            false_alarms=self.false_alarms,
            noise=self.noise,
            fit_intercept=self.fit_intercept,
            protect=self.protect,
            tol=self.tol,
            max_iter=self.max_iter,
        )


class PenalizedRegressor(_CleaningRegressor):
    """The cellwise lasso, elastic net and ridge as a scikit-learn estimator.

    The parameters are those of `penalized_regression`. ``formula`` stands for its ``y``; if
    that has no left side, as in "a + I(a**2)", ``fit`` takes the response.

    Attributes
    ----------
    result_ : PenalizedFit
        The fit. Its fields, such as ``alpha_``, are attributes, as in `CRMRegressor`.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(60, 100, random_state=0)
    >>> crm_xp.PenalizedRegressor(l1_ratio=0).fit(data.X, data.y).coef_.shape
    (100,)
    """

    def __init__(
        self,
        l1_ratio: float = 1.0,
        alpha: float | str = "auto",
        *,
        formula: str | None = None,
        family: str = "normal",
        refit: bool | str = "auto",
        noise: str = "auto",
        fit_intercept: bool = True,
        protect: Any = "auto",
        tol: float = 1e-4,
        max_iter: int = 5000,
        missing_values: Any = None,
        bounds: Any = None,
        missing_y: str = "error",
        unseen_levels: str = "error",
        backend: str | None = None,
        device: Any = None,
        random_state: Seed = 0,
        progress: bool = False,
    ) -> None:
        super().__init__(
            missing_y=missing_y,
            unseen_levels=unseen_levels,
            backend=backend,
            device=device,
            random_state=random_state,
            progress=progress,
            missing_values=missing_values,
            bounds=bounds,
            formula=formula,
        )
        self.l1_ratio, self.alpha, self.refit = l1_ratio, alpha, refit
        self.fit_intercept, self.protect, self.tol = fit_intercept, protect, tol
        self.family, self.noise, self.max_iter = family, noise, max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # The conditional method lacks this tag, whose check has as many coefficients as rows.
        tags.target_tags.multi_output = True
        return tags

    def _method(self) -> Penalized:
        return Penalized(
            family=self.family,
            l1_ratio=self.l1_ratio,
            alpha=self.alpha,
            refit=self.refit,
            noise=self.noise,
            fit_intercept=self.fit_intercept,
            protect=self.protect,
            tol=self.tol,
            max_iter=self.max_iter,
        )


class MMRegressor(_Regressor):
    """MM regression as a scikit-learn estimator.

    The parameters are those of `mm_regression`. ``formula`` stands for its ``y``; if
    that has no left side, as in "a + I(a**2)", ``fit`` takes the response.

    Attributes
    ----------
    result_ : RegressionFit
        The fit. Its fields and the input's description are attributes, as in `CRMRegressor`.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(200, 4, y_outliers=0.2, random_state=0)
    >>> crm_xp.MMRegressor().fit(data.X, data.y).coef_.shape
    (4,)
    """

    def __init__(
        self,
        *,
        formula: str | None = None,
        fit_intercept: bool = True,
        missing_values: Any = None,
        bounds: Any = None,
        missing_y: str = "error",
        unseen_levels: str = "error",
        backend: str | None = None,
        device: Any = None,
        random_state: Seed = 0,
        progress: bool = False,
    ) -> None:
        super().__init__(
            missing_y=missing_y,
            unseen_levels=unseen_levels,
            backend=backend,
            device=device,
            random_state=random_state,
            progress=progress,
            missing_values=missing_values,
            bounds=bounds,
            formula=formula,
        )
        self.fit_intercept = fit_intercept

    def _method(self) -> MM:
        return MM(self.fit_intercept)


def regression_of(estimator: Any) -> Regression:
    if not isinstance(estimator, _Regressor):
        raise InputError(
            "estimator must be one of crm-xp's estimators, such as CRMRegressor(); "
            f"got {estimator!r}."
        )
    reading, execution = (
        record(
            **{
                field.name: getattr(estimator, field.name)
                for field in fields(record)
                if field.name != "family"
            }
        )
        for record in (Reading, Execution)
    )
    kind: Any = CellModelRegression if isinstance(estimator, _CleaningRegressor) else Regression
    return kind(estimator._method(), reading, execution)
