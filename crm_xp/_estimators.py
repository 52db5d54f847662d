"""scikit-learn estimators: thin wrappers over the fit functions."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import check_is_fitted

from ._backends import Array, backend_of, move_to
from ._casewise.api import mm_regression
from ._cellwise.crm import crm
from ._cellwise.settings import ETAS
from ._conditional.api import conditional_regression
from ._errors import warn
from ._inputs.options import Seed
from ._inputs.schema import Schema
from ._inputs.table import Table, read_vector
from ._results.fits import RegressionFit
from ._results.summary import Summary
from ._robust.neighbors import MAX_DONORS
from ._robust.weights import HAMPEL_LEVELS


class _Regressor(RegressorMixin, BaseEstimator):
    """Passes its parameters to a fit function, and shows that fit's fields as attributes."""

    _function: ClassVar[Callable[..., RegressionFit]]

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array or data frame of shape (n, p)
        y : array of shape (n,)

        Returns
        -------
        self
        """
        self._hold(type(self)._function(X, y, **self.get_params(deep=False)))
        if len(y.shape if hasattr(y, "shape") else np.asarray(y).shape) == 2:
            # The wording is scikit-learn's contract.
            warn(
                "A column-vector y was passed when a 1d array was expected. Pass shape (n,).",
                DataConversionWarning,
            )
        return self

    def _hold(self, fit: Any) -> None:
        self.result_ = fit
        for field in fields(fit):
            if not field.name.startswith("_"):
                setattr(self, f"{field.name}_", getattr(fit, field.name))
        names = fit._schema.names
        self.n_features_in_ = len(names)
        if all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    @property
    def _fitted(self) -> Any:
        check_is_fitted(self)
        return self.result_

    def predict(self, X: Any) -> Array:
        """Predict the response, as the fit's own ``predict`` does.

        Parameters
        ----------
        X : array or data frame of shape (m, p)

        Returns
        -------
        array of shape (m,)
        """
        return self._fitted._predict(X, type(self).__name__)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the ordinary R² of the predictions, on the backend of ``X``.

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
        backend = backend_of(predicted)
        xp, rows = backend.xp, Table(backend.adopt(predicted)[:, None], Schema.unnamed(1))
        y = read_vector(y, "y", rows)
        weights = xp.ones_like(y)
        if sample_weight is not None:
            weights = read_vector(sample_weight, "sample_weight", rows)
        left = float(xp.sum(weights * (y - rows.values[:, 0]) ** 2))
        total = float(xp.sum(weights * (y - xp.sum(weights * y) / xp.sum(weights)) ** 2))
        return 1 - left / total if total > 0 else float(left == 0)

    def summary(self) -> Summary:
        """Tabulate the fit, as `RegressionFit.summary` does."""
        return self._fitted.summary()

    def to(self, backend: str | None = None, device: Any = None) -> Self:
        """Copy the fitted estimator to another backend or device, as `RegressionFit.to` does.

        If it is fitted again, the copy computes wherever its data are.
        """
        options = {
            name: move_to(value, backend, device) for name, value in self.get_params().items()
        }
        moved = type(self)(**options | {"backend": None, "device": None})
        moved._hold(self._fitted.to(backend, device))
        return moved

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        # array_api_support stays unset: it promises that predict refuses another library's arrays.
        return tags


class _CellwiseRegressor(_Regressor):
    def flagged_cells(self) -> Any:
        """List the flagged cells, worst first, as `CellwiseFit.flagged_cells` does."""
        return self._fitted.flagged_cells()


class CRMRegressor(_CellwiseRegressor):
    """Cellwise robust M regression as a scikit-learn estimator.

    The parameters are those of `crm`.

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

    _function = crm

    def __init__(
        self,
        *,
        outlyingness_factor: float = 1.5,
        etas: Sequence[float] = ETAS,
        hampel: Sequence[float] = HAMPEL_LEVELS,
        start: Any = "mm",
        center: str = "median",
        scale: str | None = "qn",
        fit_intercept: bool = True,
        protect: Any = "auto",
        max_donors: int | None = MAX_DONORS,
        tol: float = 0.01,
        max_iter: int = 100,
        variant: str = "guarded",
        backend: str | None = None,
        device: Any = None,
        random_state: Seed = 0,
        progress: bool = False,
    ) -> None:
        self.outlyingness_factor = outlyingness_factor
        self.etas = etas
        self.hampel = hampel
        self.start = start
        self.center = center
        self.scale = scale
        self.fit_intercept = fit_intercept
        self.protect = protect
        self.max_donors = max_donors
        self.tol = tol
        self.max_iter = max_iter
        self.variant = variant
        self.backend = backend
        self.device = device
        self.random_state = random_state
        self.progress = progress


class ConditionalRegressor(_CellwiseRegressor):
    """The conditional method as a scikit-learn estimator.

    The parameters are those of `conditional_regression`.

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

    _function = conditional_regression

    def __init__(
        self,
        *,
        false_alarms: float = 0.02,
        fit_intercept: bool = True,
        protect: Any = "auto",
        tol: float = 0.1,
        max_iter: int = 100,
        backend: str | None = None,
        device: Any = None,
        random_state: Seed = 0,
        progress: bool = False,
    ) -> None:
        self.false_alarms = false_alarms
        self.fit_intercept = fit_intercept
        self.protect = protect
        self.tol = tol
        self.max_iter = max_iter
        self.backend = backend
        self.device = device
        self.random_state = random_state
        self.progress = progress

    def predict(self, X: Any, clean: bool = True) -> Array:
        """Predict the response of rows of shape (m, p), as `ConditionalFit.predict` does."""
        return self._fitted._predict(X, type(self).__name__, clean)

    def clean(self, X: Any) -> tuple[Any, Any]:
        """Flag and impute the cells of rows of shape (m, p), as `ConditionalFit.clean` does."""
        return self._fitted.clean(X)


class MMRegressor(_Regressor):
    """MM regression as a scikit-learn estimator.

    The parameters are those of `mm_regression`.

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

    _function = mm_regression

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        backend: str | None = None,
        device: Any = None,
        random_state: Seed = 0,
        progress: bool = False,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.backend = backend
        self.device = device
        self.random_state = random_state
        self.progress = progress
