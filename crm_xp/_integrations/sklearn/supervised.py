"""What the regressors and the classifier share: the fit, and what it says of rows and cells."""

from abc import abstractmethod
from dataclasses import fields
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import DataConversionWarning

from crm_xp._core.backends import Array
from crm_xp._core.errors import InputError, warn
from crm_xp._data.reading import Inputs, Reading, Roles
from crm_xp._methods.conditional.pipeline import CellModelRegression
from crm_xp._methods.pipeline import Execution, Regression
from crm_xp._results.cells import schema_of
from crm_xp._results.summary import Summary

from .base import Estimator

#: The parameters that are not the method's own. The method tells the reading its family.
_READING = {field.name for field in fields(Reading)} - {
    "family",
    "protect",
    "decisions",
    "may_absorb",
}
_EXECUTION = {field.name for field in fields(Execution)}


class Supervised(Estimator):
    """Passes its parameters to a method. A subclass lists them as the fields of a dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _steps: ClassVar[type[Regression]] = Regression

    @abstractmethod
    def _method(self, **options: Any) -> Any: ...

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array or data frame of shape (n, p)
        y : array of shape (n,)
            Or (n, k), for the conditional and penalised regressors. A formula may name it instead.
        sample_weight : array of shape (n,), optional
            Each multiplies its row's term in the estimating equations, and 0 leaves the row out.
        groups : array of shape (n,) or (n, 2), or the names of one or two columns, optional
            As in `crm`.
        offset : array of shape (n,), or a column's name, optional
            For a family, as in `conditional_regression`. New rows bring a named column with them,
            so cross-validation needs nothing more.

        Returns
        -------
        self
        """
        roles = Roles(sample_weight=sample_weight, groups=groups, offset=offset)
        regression, inputs = read_for(self, X, y, roles)
        self._hold(regression.fit(inputs))
        if tuple(y.shape if hasattr(y, "shape") else np.asarray(y).shape)[1:] == (1,):
            # The wording is scikit-learn's contract.
            warn(
                "A column-vector y was passed when a 1d array was expected. Pass shape (n,).",
                DataConversionWarning,
            )
        return self

    def _inputs(self, regression: Regression, X: Any, y: Any, roles: Roles) -> Inputs:
        return regression.read(X, y, roles)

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


class Cellwise(Supervised):
    def flagged_cells(self) -> Any:
        """List the flagged cells, worst first, as `CellwiseFit.flagged_cells` does."""
        return self._fitted.flagged_cells()

    def explain(self, X: Any = None, min_probability: float = 0.5) -> Any:
        """List the suspect cells and say why, as the fit's own ``explain`` does."""
        return self._fitted.explain(X, min_probability)


class Cleaning(Cellwise):
    """Its method has a cell model, and may have a family."""

    _steps = CellModelRegression

    def _mean(self, X: Any, clean: bool, offset: Any) -> Array:
        # A table has lost the column that holds the offset.
        named = isinstance(offset, str) or "offset" in dict(schema_of(self._fitted).roles)
        return self._fitted.predict(X if named else self._read(X), clean, offset)

    def clean(self, X: Any) -> tuple[Any, Any]:
        """Flag and impute the cells of rows of shape (m, p), as `ConditionalFit.clean` does."""
        return self._fitted.clean(X)


def read_for(estimator: Any, X: Any, y: Any, roles: Roles) -> tuple[Regression, Inputs]:
    """The regression that an estimator's parameters describe, and the data as it reads them."""
    if not isinstance(estimator, Supervised):
        raise InputError(
            "estimator must be one of crm-xp's estimators, such as CRMRegressor(); "
            f"got {estimator!r}."
        )
    own = {field.name for field in fields(estimator)}
    groups = (own - _READING - _EXECUTION, own & _READING, _EXECUTION)
    method, reading, execution = (
        {name: getattr(estimator, name) for name in names} for names in groups
    )
    regression = estimator._steps(
        estimator._method(**method), Reading(**reading), Execution(**execution)
    )
    return regression, estimator._inputs(regression, X, y, roles)
