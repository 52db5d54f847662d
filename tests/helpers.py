import json
import os
import subprocess
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import crm_xp
from crm_xp._core.backends import is_array, to_numpy

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("CRM_XP_SHARED", ROOT.parent / "shared"))
CELLWISE = [crm_xp.crm, crm_xp.conditional_regression]
FITS = [*CELLWISE, crm_xp.mm_regression, crm_xp.lts_regression]
SYNTHETIC = ["small", "mild", "heavy", "vertical"]
REAL = ["hbk", "stackloss", "stars", "wood"]


def host(array):
    return to_numpy(array) if is_array(array) else np.asarray(array)


def run_afresh(code, **environment):
    """Run code in a new process, whose global settings no other test has touched."""
    command, environment = [sys.executable, "-c", textwrap.dedent(code)], os.environ | environment
    run = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, env=environment)
    assert run.returncode == 0, run.stdout + run.stderr


def shared_file(name):
    if not SHARED.exists():
        pytest.skip(f"{name} is third-party data, and there is no {SHARED}")
    assert (SHARED / name).exists(), f"{SHARED} has no {name}"
    return SHARED / name


def load_reference(name):
    path = ROOT / "tests" / "reference" / f"{name}.csv"
    path = path if path.exists() else shared_file(f"reference/real/{name}.csv")
    data = np.loadtxt(path, delimiter=",", skiprows=1)
    return data[:, 1:], data[:, 0], json.loads(path.with_suffix(".json").read_text())


def all_coef(fit):
    return np.r_[fit.intercept, host(fit.coef).astype(float)]


def least_squares(X, y):
    return np.linalg.lstsq(np.c_[np.ones(len(y)), X], y)[0]


@dataclass
class Truth:
    X: np.ndarray
    y: np.ndarray
    clean: np.ndarray
    mean: np.ndarray
    coef: np.ndarray
    cells: np.ndarray

    def error(self, fit):
        """The root mean square error of the fitted mean response."""
        return np.sqrt(np.mean((host(fit.predict(self.clean)) - self.mean) ** 2))


def contaminate(clean, rng, coef=None, noise=0.5, columns=None, share=0.08):
    """A linear model on ``clean``, with one cell raised by 9 in some of the rows."""
    n, p = clean.shape
    coef = rng.uniform(1, 2, p) * rng.choice([-1, 1], p) if coef is None else np.asarray(coef)
    mean = 3 + clean @ coef
    rows = rng.choice(n, round(share * n), replace=False)
    cells = np.zeros((n, p), dtype=bool)
    cells[rows, rng.choice(p if columns is None else columns, len(rows))] = True
    return Truth(clean + 9 * cells, mean + noise * rng.normal(size=n), clean, mean, coef, cells)


def ordinary(rng, n=300, p=6, **options):
    return contaminate(rng.normal(size=(n, p)), rng, **options)
