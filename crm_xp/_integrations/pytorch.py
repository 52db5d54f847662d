"""A fit as a PyTorch layer."""

from typing import Any

from crm_xp._core.backends import backend_of, move, select_backend
from crm_xp._results.fits import RegressionFit, unwrap


def to_torch(fit: Any) -> Any:
    """Make a trainable ``torch.nn.Linear`` with the fit's coefficients.

    It is the linear model alone: it neither encodes, fills nor cleans its input.

    Parameters
    ----------
    fit : RegressionFit or a fitted estimator
        From any backend.

    Returns
    -------
    torch.nn.Linear
        From shape (m, p) to (m, 1), on the fit's device and in its float type.

    Examples
    --------
    >>> import crm_xp
    >>> data = crm_xp.datasets.make_cellwise(100, 3, random_state=0)
    >>> crm_xp.to_torch(crm_xp.crm(data.X, data.y))
    Linear(in_features=3, out_features=1, bias=True)
    """
    fit = unwrap(fit, RegressionFit, "a regression, such as crm")
    home = backend_of(fit.coef)
    torch = select_backend("torch", "cpu" if home.on_host else None, home)
    from crm_xp._core.backends.torch_backend import linear_layer

    slopes = move(fit.coef, torch)
    return linear_layer(slopes, fit.intercept)
