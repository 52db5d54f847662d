"""The options of the CRM loop, checked."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from crm_xp._core.linalg.sandwich import Score
from crm_xp._core.statistics.weights import Levels, hampel
from crm_xp._data.inputs.options import (
    check_choice,
    check_count,
    check_etas,
    check_levels,
    check_number,
)

from .variants import VARIANTS, Paper

ETAS = (0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1)


@dataclass(frozen=True)
class Settings:
    outlyingness_factor: float
    etas: tuple[float, ...]
    hampel: Levels
    max_donors: int | None
    tol: float
    max_iter: int
    variant: Paper

    def score(self, scale: float) -> Score:
        return Score(partial(hampel, scale=scale, levels=self.hampel), scale)

    @classmethod
    def checked(
        cls,
        outlyingness_factor: float,
        etas: Sequence[float],
        hampel: Sequence[float],
        max_donors: int | str | None,
        tol: float,
        max_iter: int,
        variant: str,
    ) -> "Settings":
        chosen = VARIANTS[check_choice("variant", variant, list(VARIANTS))]
        donors = chosen.max_donors if max_donors == "auto" else max_donors
        return cls(
            check_number("outlyingness_factor", outlyingness_factor, 1),
            check_etas(etas),
            check_levels(hampel),
            None if donors is None else check_count("max_donors", donors, 2),
            check_number("tol", tol, 0),
            check_count("max_iter", max_iter),
            chosen,
        )
