"""The options of the CRM loop, checked."""

from dataclasses import dataclass
from typing import Any

from .._inputs import options
from .._robust.weights import Levels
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


def check_settings(
    outlyingness_factor: Any,
    etas: Any,
    hampel: Any,
    max_donors: Any,
    tol: Any,
    max_iter: Any,
    variant: Any,
) -> Settings:
    return Settings(
        outlyingness_factor=options.check_number("outlyingness_factor", outlyingness_factor, 1),
        etas=options.check_etas(etas),
        hampel=options.check_levels(hampel),
        max_donors=None if max_donors is None else options.check_count("max_donors", max_donors, 2),
        tol=options.check_number("tol", tol, 0),
        max_iter=options.check_count("max_iter", max_iter),
        variant=VARIANTS[options.check_choice("variant", variant, list(VARIANTS))],
    )
