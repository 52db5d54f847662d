"""Tables with a yes or no, or a count, for the tests of the integrations."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

COEF = np.array([0.3, 0.8, -0.6, 0.4, 0.0])


@dataclass
class Outcomes:
    X: np.ndarray  # with bad and missing cells
    y: np.ndarray
    offset: np.ndarray
    clean: np.ndarray
    mean: np.ndarray

    @property
    def frame(self):
        return pd.DataFrame(self.X, columns=list("abcd")).assign(y=self.y, t=self.offset)


def outcomes(rng, family, n=600, intercept=COEF[0], bad=0.02, missing=0.01):
    clean = 0.7 * rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, 4))
    offset = rng.uniform(-1, 1, n)
    eta = intercept + clean @ COEF[1:] + offset
    mean = expit(eta) if family == "binomial" else np.exp(eta)
    y = rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean)
    X = clean + rng.uniform(3, 9, clean.shape) * (rng.random(clean.shape) < bad)
    X[rng.random(X.shape) < missing] = np.nan
    return Outcomes(X, y.astype(float), offset, clean, mean)
