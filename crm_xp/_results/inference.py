"""Tests, intervals and tables, from estimates and their standard errors, all on the host."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtr, stdtrit

from crm_xp._core.errors import warn
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.options import check_number
from crm_xp._data.inputs.schema import Schema


def check_level(level: float) -> float:
    level = check_number("level", level, 1e-9, 1 - 1e-9)
    if level < 0.5:
        warn(
            f"level={level:g} asks for a {100 * level:g}% interval. It is the coverage, not "
            f"statsmodels' alpha: you may want level={1 - level:g}."
        )
    return level


@dataclass(frozen=True)
class Inference:
    """Coefficients are in the order intercept, slopes."""

    estimate: np.ndarray
    std_error: np.ndarray
    freedom: int | tuple[float, ...]  # or each coefficient's own

    @property
    def t_values(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.estimate == 0, 0, self.estimate / self.std_error)

    @property
    def p_values(self) -> np.ndarray:
        return 2 * stdtr(self.freedom, -np.abs(self.t_values))

    def intervals(self, level: float) -> np.ndarray:
        tails = 0.5 + np.array([-0.5, 0.5]) * check_level(level)
        quantiles = stdtrit(np.reshape(self.freedom, (-1, 1)), tails)
        return self.estimate[:, None] + self.std_error[:, None] * quantiles

    def columns(self, level: float) -> dict[str, np.ndarray]:
        lower, upper = self.intervals(level).T
        tests = {"std_error": self.std_error, "t": self.t_values, "p_value": self.p_values}
        return tests | {"lower": lower, "upper": upper}

    def as_text(self, level: float) -> dict[str, list[str]]:
        lower, upper = self.intervals(level).T
        return {
            "std err": [f"{e:.3g}" if np.isfinite(e) else "unknown" for e in self.std_error],
            "t": [f"{value:.2f}" for value in self.t_values],
            "P>|t|": [f"{p:.3f}" if p >= 0.001 else "<0.001" for p in self.p_values],
            f"[{(1 - level) / 2:.4g}": [f"{value:.5g}" for value in lower],
            f"{(1 + level) / 2:.4g}]": [f"{value:.5g}" for value in upper],
        }


def coefficient_table(schema: Schema, intercept: bool, columns: dict[str, np.ndarray]) -> Any:
    names = np.array(schema.coefficient_names)
    columns = {key: column[not intercept :] for key, column in ({"name": names} | columns).items()}
    if schema.library is None:
        return frames.record_array(columns)
    return frames.named_rows(columns, schema.library, keep=schema.terms is not None)
