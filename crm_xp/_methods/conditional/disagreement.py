"""Noticing that the slopes depend on whether large residuals are noise or errors."""

import numpy as np

from crm_xp._core.backends import backend_of, to_numpy
from crm_xp._core.errors import warn
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.standardizing.sampling_error import SamplingError

from .learn import Stages
from .settings import SETTINGS


def warn_of_disagreement(stages: Stages, errors: SamplingError, schema: Schema) -> None:
    """If heavy noise shrinks a slope, as bad cells do that are taken for noise.

    Both fits are to a sample, and so have larger ``errors`` than the last fit to all rows.
    """
    resistant, heavy = stages.resistant, stages.state
    if not heavy.noise.heaviness:
        return
    xp = backend_of(heavy.coef).xp
    variance = xp.linalg.diagonal(errors.covariance) * max(errors.n_rows / stages.n_rows, 1.0)
    before, after, variance = to_numpy(xp.stack([resistant.coef, heavy.coef, variance]))[:, 1:]
    lost, (n_errors, share) = np.sign(before) * (before - after), SETTINGS.disagreement
    differs = (lost > n_errors * np.sqrt(np.abs(variance))) & (lost > share * np.abs(before))
    if differs.any():
        warn(
            "Rows with large residuals were kept as heavy noise, and they shrink the slopes of "
            f"{schema.describe(np.flatnonzero(differs))} by over {n_errors:g} standard errors. If "
            "those rows may hold errors, pass noise='normal'; if they are true, add the terms that "
            "they need, or pass noise='heavy'."
        )
