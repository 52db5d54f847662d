"""The frame of reference of a fit: units for X and y, and the columns that may be flagged."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends import Array, backend_of, move_like, to_numpy
from .._inputs.options import check_choice, check_flag
from .._inputs.schema import Schema
from .._robust.columns import UNUSABLE, WILD, ColumnSummary, summarize_columns
from .._robust.standardize import CENTERS, SCALES, Units, choose_units, has_zero_scale


@dataclass(frozen=True)
class ScalingOptions:
    fit_intercept: bool = True
    center: str = "median"
    scale: str | None = "qn"
    protect: Any = "auto"
    #: False for the casewise fits, which flag no cell.
    cellwise: bool = True
    #: The scale that all columns take when any has a zero one; None treats each alone.
    common_fallback: str | None = None

    def __post_init__(self) -> None:
        check_flag("fit_intercept", self.fit_intercept)
        check_choice("center", self.center, CENTERS)
        check_choice("scale", self.scale, SCALES)


@dataclass(frozen=True)
class Scaling:
    x: Units
    y: Units  # of one column
    flaggable: Array  # (p,)
    fit_intercept: bool
    #: Standardised residuals this small are rounding error.
    resolution: float

    @property
    def limits(self) -> Array:
        """How far from its median a cell may lie, in the user's units, and still be used."""
        xp, columns = backend_of(self.flaggable).xp, self.x.columns
        usable = UNUSABLE * columns.spread
        return xp.where(self.flaggable, xp.minimum(WILD * columns.reach, usable), usable)

    def to_standard(self, intercept: float, slopes: Array) -> Array:
        """Standardised coefficients, intercept first, from those in the user's units."""
        xp, slopes = backend_of(self.flaggable).xp, move_like(slopes, self.x.scale)
        level = intercept + xp.sum(slopes * self.x.center) - self.y.center
        return xp.concat([level, slopes * self.x.scale]) / self.y.scale

    def to_user(self, coef: Array) -> tuple[float, Array]:
        """The intercept and the slopes in the user's units."""
        xp = backend_of(coef).xp
        slopes = coef[1:] * self.y.scale / self.x.scale
        level = self.y.center + self.y.scale * coef[:1] - xp.sum(slopes * self.x.center)
        return float(level[0]), slopes


def choose_scaling(X: Array, y: Array, schema: Schema, options: ScalingOptions) -> Scaling:
    backend = backend_of(X)
    suspect = backend.asarray(~_trusted_columns(options.protect, schema))
    pairs = [(X, summarize_columns(X, y, suspect)), (y[:, None], summarize_columns(y[:, None]))]
    center, scale = options.center if options.fit_intercept else None, options.scale
    if options.common_fallback and any(has_zero_scale(*pair, scale) for pair in pairs):
        scale = options.common_fallback
    x_units, y_units = (choose_units(*pair, center, scale) for pair in pairs)
    flaggable = options.cellwise & ~protected_columns(options.protect, schema, x_units.columns)
    resolution = _resolution(x_units.columns, y_units)
    return Scaling(x_units, y_units, backend.asarray(flaggable), options.fit_intercept, resolution)


def protected_columns(protect: Any, schema: Schema, columns: ColumnSummary) -> np.ndarray:
    """The features that are never flagged. The dummies of a categorical column always are."""
    trusted = _trusted_columns(protect, schema)
    if not _is_auto(protect):
        return trusted
    return trusted | (to_numpy(columns.two_valued) & np.isnan(to_numpy(columns.fill_values[:, 0])))


def _trusted_columns(protect: Any, schema: Schema) -> np.ndarray:
    """The features that are protected whatever they hold."""
    if protect is None or _is_auto(protect):
        return schema.categorical
    return schema.categorical | schema.select(protect, "protect")


def _is_auto(protect: Any) -> bool:
    return isinstance(protect, str) and protect == "auto"


def _resolution(x: ColumnSummary, y: Units) -> float:
    """Each column brings rounding error in proportion to its distance from 0."""
    xp = backend_of(x.median).xp
    sizes = xp.concat([1 + xp.abs(part.median) / part.spread for part in (x, y.columns)])
    error = 32 * xp.finfo(sizes.dtype).eps * xp.linalg.vector_norm(sizes, keepdims=True)
    # Past this cap, rounding is better treated as noise than allowed to hide outliers.
    return float((backend_of(error).clip(error, high=1e-3) * y.spread)[0])
