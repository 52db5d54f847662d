"""scikit-learn regressors: thin wrappers over the fit functions."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from sklearn.base import RegressorMixin

from crm_xp._core.backends import Array
from crm_xp._core.statistics.weights import HAMPEL_LEVELS
from crm_xp._data.inputs.options import Seed
from crm_xp._methods.conditional.method import Conditional
from crm_xp._methods.crm.api import CRM
from crm_xp._methods.crm.options import ETAS, Settings
from crm_xp._methods.mm_lts.api import MM
from crm_xp._methods.penalized.method import Penalized

from .scores import explained_share
from .supervised import Cellwise, Cleaning, Supervised


class _Regressor(RegressorMixin, Supervised):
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
        return explained_share(self._fitted, self.predict(X), y, sample_weight)

    def predict_interval(self, X: Any, level: float = 0.95) -> Array:
        """Compute intervals of shape (m, 2), as `RegressionFit.predict_interval` does."""
        return self._fitted.predict_interval(self._read(X), level)


class _CleaningRegressor(_Regressor, Cleaning):
    def predict(self, X: Any, clean: bool = True, offset: Any = None) -> Array:
        """Predict the mean of rows of shape (m, p), as `ConditionalFit.predict` does."""
        return self._mean(X, clean, offset)

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Compute R², or for a family D²: the share of the deviance about the mean of ``y``.

        Neither is robust: to tune on contaminated data, score by ``"neg_median_absolute_error"``.

        Parameters
        ----------
        X : array or data frame of shape (m, p)
        y : array of shape (m,) or (m, k)
            The scores of several responses are averaged.
        sample_weight : array of shape (m,), optional
        offset : number, array of shape (m,) or a column's name, optional
            As in `predict`.

        Returns
        -------
        float
        """
        return explained_share(self._fitted, self.predict(X, offset=offset), y, sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = vars(self)["family"] != "normal"
        return tags


@dataclass(eq=False, repr=False, kw_only=True)
class CRMRegressor(_Regressor, Cellwise):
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

    formula: str | None = None
    outlyingness_factor: float = 1.5
    etas: Sequence[float] = ETAS
    hampel: Sequence[float] = HAMPEL_LEVELS
    start: Any = "mm"
    center: str = "median"
    scale: str | None = "qn"
    fit_intercept: bool = True
    protect: Any = "auto"
    max_donors: int | str | None = "auto"
    tol: float = 0.01
    max_iter: int = 100
    variant: str = "guarded"
    missing_values: Any = None
    bounds: Any = None
    missing_y: str = "error"
    unseen_levels: str = "error"
    backend: str | None = None
    device: Any = None
    random_state: Seed = 0
    progress: bool = False

    def _method(self, **_: Any) -> CRM:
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


@dataclass(eq=False, repr=False, kw_only=True)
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

    formula: str | None = None
    family: str = "normal"
    false_alarms: float = 0.02
    noise: str = "auto"
    fit_intercept: bool = True
    protect: Any = "auto"
    tol: float = 0.1
    max_iter: int = 100
    missing_values: Any = None
    bounds: Any = None
    circular: Any = None
    units: Any = None
    absorb: Any = None
    time: Any = None
    missing_y: str = "error"
    unseen_levels: str = "error"
    backend: str | None = None
    device: Any = None
    random_state: Seed = 0
    progress: bool = False

    def _method(self, **options: Any) -> Conditional:
        return Conditional(**options)


@dataclass(eq=False, repr=False)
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

    l1_ratio: float = 1.0
    alpha: float | str = "auto"
    _: KW_ONLY
    formula: str | None = None
    family: str = "normal"
    refit: bool | str = "auto"
    noise: str = "auto"
    fit_intercept: bool = True
    protect: Any = "auto"
    tol: float = 1e-4
    max_iter: int = 5000
    missing_values: Any = None
    bounds: Any = None
    circular: Any = None
    units: Any = None
    missing_y: str = "error"
    unseen_levels: str = "error"
    backend: str | None = None
    device: Any = None
    random_state: Seed = 0
    progress: bool = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # The conditional method lacks this tag, whose check has as many coefficients as rows.
        tags.target_tags.multi_output = True
        return tags

    def _method(self, **options: Any) -> Penalized:
        return Penalized(**options)


@dataclass(eq=False, repr=False, kw_only=True)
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

    formula: str | None = None
    fit_intercept: bool = True
    missing_values: Any = None
    bounds: Any = None
    missing_y: str = "error"
    unseen_levels: str = "error"
    backend: str | None = None
    device: Any = None
    random_state: Seed = 0
    progress: bool = False

    def _method(self, **options: Any) -> MM:
        return MM(**options)
