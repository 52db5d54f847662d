"""CRM one row at a time, straight from its definition, for complete data with no ties.

``python -m tests.plain_crm NAME VARIANT`` prints the expected values for ``reference/NAME.csv``.
"""

import json
import sys

import numpy as np
from scipy.stats import chi2, norm

import crm_xp

from .helpers import load_reference


def hampel(r):
    q1, q2, q3 = norm.ppf([0.95, 0.975, 0.999])
    a = np.abs(r) / (1.4826 * np.median(np.abs(r)))
    pieces = [1, q1 / np.maximum(a, q1), q1 / np.maximum(a, q1) * (q3 - a) / (q3 - q2)]
    return np.select([a <= q1, a <= q2, a <= q3], pieces, 0)


def outlyingness(z, covariance, kept):
    """The squared distance on the kept cells, and whether that is past its 0.975 quantile."""
    distance = z[kept] @ np.linalg.solve(covariance[np.ix_(kept, kept)], z[kept])
    return distance, distance > chi2.ppf(0.975, kept.sum())


def spadimo(z, covariance, factor):
    """The cells that make a row outlying, or None."""
    before, _ = outlyingness(z, covariance, np.ones(len(z), dtype=bool))
    for eta in np.arange(9, 0, -1) / 10:
        cells = np.abs(z) >= eta * np.abs(z).max()
        if cells.all():
            return None
        after, outlying = outlyingness(z, covariance, ~cells)
        if not outlying:
            return cells if before > factor**2 * after else None
    return None


def repair(X, flagged, w, residuals, slopes, factor, guarded):
    centered = X - w @ X / w.sum()
    covariance, donors, new = centered.T * w @ centered / (w.sum() - 1), X[w == 1], X.copy()
    for i in np.flatnonzero(w < 1):
        cells = spadimo(centered[i], covariance, factor)
        if cells is None:
            continue
        if guarded and not outlyingness(centered[i], covariance, ~flagged[i])[1]:
            continue
        nearest = np.argsort(((donors - X[i])[:, ~cells] ** 2).sum(axis=1), kind="stable")[:2]
        row = np.where(cells, donors[nearest].mean(axis=0), X[i])
        if guarded and abs(residuals[i] - (row - X[i]) @ slopes) >= abs(residuals[i]):
            continue
        new[i], flagged[i] = row, flagged[i] | cells
    return new


def plain_crm(X, y, start, factor, variant):
    center, scale, level, unit = (
        np.median(X, 0),
        crm_xp.qn_scale(X),
        np.median(y),
        crm_xp.qn_scale(y),
    )
    Z, t, flagged = (X - center) / scale, (y - level) / unit, np.zeros(X.shape, dtype=bool)
    coef = np.r_[start["intercept"] + center @ start["coef"] - level, start["coef"] * scale] / unit
    n_iter, change = 0, np.inf
    while True:
        r = t - coef[0] - Z @ coef[1:]
        Z = repair(Z, flagged, hampel(r), r, coef[1:], factor, variant == "guarded")
        w = hampel(t - coef[0] - Z @ coef[1:])
        if change <= 0.01:
            break
        design = np.c_[np.ones(len(t)), Z] * np.sqrt(w)[:, None]
        previous, coef = coef, np.linalg.lstsq(design, t * np.sqrt(w))[0]
        n_iter, change = n_iter + 1, np.abs(coef - previous)[1:].mean()
    slopes = coef[1:] * unit / scale
    return {
        "intercept": level + unit * coef[0] - center @ slopes,
        "coef": slopes.tolist(),
        "n_iter": n_iter,
        "weights": w.tolist(),
        "cells": np.argwhere(flagged).tolist(),
        "imputed": (Z * scale + center)[flagged].tolist(),
    }


def expected_values(name, variant):
    X, y, reference = load_reference(name)
    return plain_crm(X, y, reference["start"], reference["outlyingness_factor"], variant)


if __name__ == "__main__":
    print(json.dumps(expected_values(*sys.argv[1:])))
