"""Noticing that the slopes depend on whether large residuals are noise or errors."""

import numpy as np

from crm_xp._core.backends import backend_of, to_numpy
from crm_xp._core.errors import warn
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.standardizing.sampling_error import SamplingError

from .regression import RegressionState
from .settings import SETTINGS


def warn_of_disagreement(
    resistant: RegressionState,
    final: RegressionState,
    errors: SamplingError,
    n_sampled: int,
    schema: Schema,
) -> None:
    """If heavy noise shrinks a slope, as bad cells do that are taken for noise.

    The ``resistant`` fit is to a sample, and so has a larger error than the ``final`` one.
    """
    if not final.noise.heaviness:
        return
    xp = backend_of(final.coef).xp
    variance = xp.linalg.diagonal(errors.covariance) * max(errors.n_rows / n_sampled, 1.0)
    before, after, variance = to_numpy(xp.stack([resistant.coef, final.coef, variance]))[:, 1:]
    lost, (n_errors, share) = np.sign(before) * (before - after), SETTINGS.disagreement
    differs = (lost > n_errors * np.sqrt(np.abs(variance))) & (lost > share * np.abs(before))
    if differs.any():
        warn(
            f"The slopes of {schema.describe(np.flatnonzero(differs))} are shrunk by rows with large "
            "residuals, which were kept as heavy noise. A fit that rejects those has slopes that are larger by over "
            f"{n_errors:g} standard errors. If they may hold errors, pass noise='normal'; if they "
            "are true, add the terms that they need, or pass noise='heavy'."
        )
