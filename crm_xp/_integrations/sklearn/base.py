"""What the scikit-learn estimators and the transformer share."""

from dataclasses import fields
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from crm_xp._core.backends import move_to
from crm_xp._data.inputs.table import Table, read_new_rows
from crm_xp._format import Stored
from crm_xp._results.cells import schema_of


class Estimator(Stored, BaseEstimator):
    """Holds a result, and shows its fields as attributes."""

    def _hold(self, fit: Any) -> None:
        self.result_ = fit
        for field in fields(fit):
            if not field.name.startswith("_"):
                setattr(self, f"{field.name}_", getattr(fit, field.name))
        names = schema_of(fit).names
        self.n_features_in_ = len(names)
        if all(isinstance(name, str) for name in names):
            self.feature_names_in_ = np.array(names, dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    @property
    def _fitted(self) -> Any:
        check_is_fitted(self)
        return self.result_

    def _read(self, X: Any) -> Table:
        """New rows, with an error that names the estimator, as scikit-learn asks."""
        return read_new_rows(X, schema_of(self._fitted), type(self).__name__)[0]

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
