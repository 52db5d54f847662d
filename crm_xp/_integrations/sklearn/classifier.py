"""The conditional method's logistic fit as a scikit-learn classifier."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score

from crm_xp._core.backends import Array, backend_of, is_array, move, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._data.inputs.options import Seed, is_number
from crm_xp._data.inputs.outcomes import LabelCountError, Labels
from crm_xp._data.inputs.response import Response
from crm_xp._data.reading import Inputs, Roles
from crm_xp._methods.conditional.method import Conditional
from crm_xp._methods.pipeline import Regression
from crm_xp._results.fits import family_of

from .supervised import Cleaning


@dataclass(eq=False, repr=False, kw_only=True)
class ConditionalClassifier(ClassifierMixin, Cleaning):
    """Logistic regression for two classes, which holds when cells are bad and labels reversed.

    It is `conditional_regression` with ``family="binomial"``, and has its other parameters.
    ``formula`` stands for its ``y``; if that has no left side, ``fit`` takes the labels.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels in sorted order. The second is the event.
    result_ : ConditionalFit
        The fit. Its fields and the input's description are attributes, as in `CRMRegressor`. So
        ``coef_`` has shape (p,), and ``intercept_`` is a number.

    Examples
    --------
    >>> import numpy as np
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(500, 4, random_state=0)
    >>> noise = np.random.default_rng(0).logistic(size=500)
    >>> labels = np.where(data.y + noise > 10, "yes", "no")
    >>> model = crm_xp.ConditionalClassifier().fit(data.X, labels)
    >>> model.classes_.tolist(), model.predict_proba(data.X).shape
    (['no', 'yes'], (500, 2))
    >>> model.score(data.X, labels) > 0.8
    True
    """

    formula: str | None = None
    false_alarms: float = 0.02
    fit_intercept: bool = True
    protect: Any = "auto"
    tol: float = 0.1
    max_iter: int = 100
    missing_values: Any = None
    bounds: Any = None
    circular: Any = None
    units: Any = None
    time: Any = None
    missing_y: str = "error"
    unseen_levels: str = "error"
    backend: str | None = None
    device: Any = None
    random_state: Seed = 0
    progress: bool = False

    def _method(self, **options: Any) -> Conditional:
        return Conditional(family="binomial", noise="auto", **options)

    def _inputs(self, regression: Regression, X: Any, y: Any, roles: Roles) -> Inputs:
        try:
            inputs = regression.read(X, y, roles)
        except LabelCountError as error:
            raise _not_binary(error.labels) from None
        if len(inputs.responses) > 1:
            raise InputError(
                "y has several columns, and a classifier takes one. Fit one at a time."
            )
        if (classes := _classes(response := inputs.responses[0])) != (0, 1):
            labels = response.labels
            raise _not_binary(tuple(labels[int(c)] for c in classes) if labels else classes)
        return inputs

    def _hold(self, fit: Any) -> None:
        super()._hold(fit)
        self.classes_ = np.array(getattr(family_of(fit), "labels", None) or (0, 1))

    def predict_proba(self, X: Any, clean: bool = True, offset: Any = None) -> Array:
        """Compute the probability of each class, after imputing the cells that look bad.

        Parameters
        ----------
        X : array or data frame of shape (m, p)
        clean, offset
            As in `ConditionalFit.predict`.

        Returns
        -------
        array of shape (m, 2)
            In the order of ``classes_``, and in the library and on the device of ``X``.
        """
        event = self._mean(X, clean, offset)
        with backend_of(event).current():
            return backend_of(event).xp.stack([1 - event, event], axis=1)

    def decision_function(self, X: Any, clean: bool = True, offset: Any = None) -> Array:
        """Compute the log odds of the second class under `predict_proba`, shape (m,).

        Imputed cells and reversed labels bring them nearer to 0 than the linear predictor is.
        """
        event = self._mean(X, clean, offset)
        with backend_of(event).current():
            return backend_of(event).xp.log(event / (1 - event))

    def predict(self, X: Any, clean: bool = True, offset: Any = None) -> Array:
        """Predict the likelier class, shape (m,). Labels that are text come as a NumPy array."""
        event = self._mean(X, clean, offset)
        labels = self.classes_[(to_numpy(event) > 0.5).astype(int)]
        return move(labels, backend_of(event)) if labels.dtype.kind in "biuf" else labels

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Compute the share of rows of shape (m, p) whose label ``y`` is predicted."""
        given = y, self.predict(X, offset=offset), sample_weight
        y, predicted, weights = (to_numpy(part) if is_array(part) else part for part in given)
        return float(accuracy_score(y, predicted, sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _classes(response: Response) -> Labels:
    """The distinct numbers among the rows that are used. It is an error if there is no such row."""
    y, weights = to_numpy(response.values), response.weights
    used = y if response.n_used == len(y) else y[to_numpy(weights) > 0]
    return tuple(np.unique(used).tolist())


def _not_binary(labels: Labels) -> InputError:
    """scikit-learn's contract fixes the opening words."""
    some = ", ".join(map(repr, labels[:5])) + ", ..." * (len(labels) > 5)
    if any(is_number(label) and label % 1 for label in labels):
        return InputError(
            f"Unknown label type: y is continuous ({some}), and a classifier needs two classes. "
            "For shares, use ConditionalRegressor(family='binomial')."
        )
    if len(labels) > 2:
        return InputError(
            f"Only binary classification is supported, and y has {len(labels)} classes ({some}). "
            "Merge them into two, or wrap the classifier in scikit-learn's OneVsRestClassifier."
        )
    return InputError(f"y has only one class ({some}) in the rows that are used: add the other.")
