"""The cell model as a scikit-learn transformer."""

from typing import Any, Self

from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from crm_xp._core.backends import is_partitioned
from crm_xp._core.errors import InputError
from crm_xp._data.inputs.options import Seed
from crm_xp._data.inputs.schema import is_table
from crm_xp._methods.cell_model.api import find_cells
from crm_xp._results.summary import Summary

from .base import Estimator


class CellCleaner(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Replace the bad and missing cells of a table, before any model.

    The parameters are those of `find_cells`.

    Attributes
    ----------
    result_ : CellFit
        The training table's cells. Each field is also an attribute here, with a trailing
        underscore, such as ``cell_outliers_`` of shape (n, p).
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (p,)
        If ``X`` was a data frame whose column names are strings.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(300, 4, random_state=0)
    >>> cleaned = crm_xp.CellCleaner().fit(data.X).transform([[0.1, 0.0, 99.0, 0.2]])
    >>> bool(abs(cleaned).max() < 1)
    True
    """

    circular: Any = None  # for a cleaner that was stored before it had these options
    units: Any = None
    time: Any = None

    def __init__(
        self,
        *,
        units: Any = None,
        time: Any = None,
        false_alarms: float | None = None,
        protect: Any = "auto",
        missing_values: Any = None,
        bounds: Any = None,
        circular: Any = None,
        unseen_levels: str = "error",
        backend: str | None = None,
        device: Any = None,
        random_state: Seed = 0,
    ) -> None:
        self.false_alarms, self.protect, self.unseen_levels = false_alarms, protect, unseen_levels
        self.missing_values, self.bounds, self.circular = missing_values, bounds, circular
        self.units, self.time = units, time
        self.backend, self.device, self.random_state = backend, device, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the cell model.

        Parameters
        ----------
        X : array or data frame of shape (n, p)
        y : ignored

        Returns
        -------
        self
        """
        if is_table(self.protect):
            raise InputError(
                "protect is a table, but a CellCleaner also transforms other rows than those of "
                "the mask. List columns to protect, or call find_cells with the mask."
            )
        for role in ("units", "time"):
            if not isinstance(getattr(self, role), str | None):
                raise InputError(
                    f"{role} is a vector, but a CellCleaner also transforms other rows. Name a "
                    "column of a data frame, or call find_cells with the vector."
                )
        self._hold(find_cells(X, **self.get_params(deep=False)))
        return self

    def transform(self, X: Any) -> Any:
        """Impute the cells that are missing or look bad. The others keep their exact values.

        Parameters
        ----------
        X : array or data frame of shape (m, p)

        Returns
        -------
        array or data frame of shape (m, p)
            In the library and on the device of ``X``, unless `set_output` asks for another.
            A Dask collection is cleaned lazily. A tensor's gradient passes through the cells
            that are kept.
        """
        return self.clean(X)[0]

    def clean(self, X: Any) -> tuple[Any, Any]:
        """Flag and impute the cells of rows of shape (m, p), as `CellFit.clean` does."""
        if is_partitioned(X):
            from crm_xp._integrations.dask.new_rows import clean_lazily

            return clean_lazily(self._fitted, X)
        return self._fitted.clean(self._read(X))

    def flagged_cells(self) -> Any:
        """List the training table's flagged cells, as `CellMap.flagged_cells` does."""
        return self._fitted.flagged_cells()

    def explain(self, X: Any = None, min_probability: float = 0.5) -> Any:
        """Say why cells are suspect, as `CellFit.explain` does; lazily for a Dask collection."""
        if is_partitioned(X):
            from crm_xp._integrations.dask.new_rows import explain_lazily

            return explain_lazily(self._fitted, X, min_probability)
        return self._fitted.explain(X, min_probability)

    def events(self) -> Any:
        """List the training table's runs of flags, as `CellFit.events` does."""
        return self._fitted.events()

    def monitor(self) -> Any:
        """Make a cleaner of live rows, as `CellFit.monitor` does."""
        return self._fitted.monitor()

    def summary(self) -> Summary:
        """Tabulate the training table's flags by column and cause, as `CellFit.summary` does."""
        return self._fitted.summary()

    def sample(self, m: int, random_state: Seed = 0) -> list[Any]:
        """Draw ``m`` versions of the training table, of shape (n, p), as `CellFit.sample` does.

        `fit` ignores ``y``, so the response of the model to be pooled must be a column of ``X``.
        """
        return self._fitted.sample(m, random_state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
