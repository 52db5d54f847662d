"""What the scikit-learn estimators and the transformer share."""

from copy import copy
from dataclasses import fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from crm_xp._core.backends import move_to
from crm_xp._data.inputs.labels import plain_option
from crm_xp._data.inputs.table import Table, read_new_rows
from crm_xp._format import Stored
from crm_xp._results.cells import schema_of
from crm_xp._results.fits import RegressionFit
from crm_xp._results.without_data import ROW_FIELDS


class Estimator(Stored, BaseEstimator):
    """Holds a result, and shows its fields as attributes."""

    def _hold(self, fit: Any) -> None:
        self.result_ = fit
        for field in fields(fit):
            self.__dict__.pop(f"{field.name}_", None)
            if not field.name.startswith("_") and hasattr(fit, field.name):
                setattr(self, f"{field.name}_", getattr(fit, field.name))
        schema = schema_of(fit)
        names = (schema.formula.raw if schema.formula else schema).names
        self.n_features_in_ = len(names)
        if all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    if not TYPE_CHECKING:  # A type checker would take any misspelt name for an attribute.

        def __getattr__(self, name: str) -> Any:
            if name.endswith("_") and name[:-1] in ROW_FIELDS and "result_" in vars(self):
                return getattr(self.result_, name[:-1])  # It says why the field is gone.
            return object.__getattribute__(self, name)

    @property
    def _fitted(self) -> Any:
        check_is_fitted(self)
        return self.result_

    def _read(self, X: Any) -> Table:
        """New rows, with an error that names the estimator, as scikit-learn asks."""
        return read_new_rows(X, schema_of(self._fitted), type(self).__name__)[0]

    def to(self, backend: Any = None, device: Any = None) -> Self:
        """Copy the fitted estimator to another backend or device, as `RegressionFit.to` does.

        If it is fitted again, the copy computes wherever its data are.
        """
        fit, options = self._fitted.to(backend, device), self.get_params(deep=False)
        options = {name: move_to(value, backend, device) for name, value in options.items()}
        return self._copy(fit, options | {"backend": None, "device": None})

    def without_data(self) -> Self:
        """Copy the estimator without its training rows, as `RegressionFit.without_data` does.

        Returns
        -------
        An estimator of the same class. If it is fitted again, it holds the new rows.

        Examples
        --------
        >>> import crm_xp
        >>> data = crm_xp.datasets.make_cellwise(300, 4, random_state=0)
        >>> small = crm_xp.CellCleaner().fit(data.X).without_data()
        >>> small.transform(data.X).shape, hasattr(small, "imputed_")
        ((300, 4), False)
        """
        options = {
            name: value.without_data()
            if isinstance(value, RegressionFit)  # CRM's start
            else plain_option(value, by_column=name in ("missing_values", "bounds", "circular"))
            for name, value in self.get_params(deep=False).items()
        }
        return self._copy(self._fitted.without_data(), options)

    def _copy(self, fit: Any, options: dict[str, Any]) -> Self:
        """Unlike a new estimator, a copy keeps what ``set_output`` and its like have set."""
        twin = copy(self).set_params(**options)
        twin._hold(fit)
        return twin

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        # array_api_support stays unset: it promises that predict refuses another library's arrays.
        return tags
