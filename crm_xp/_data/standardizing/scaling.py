"""The frame of reference of a fit: the units of X and of y."""

from dataclasses import dataclass, replace
from typing import Any

from crm_xp._core.backends import Array, backend_of, move_like, take, to_numpy
from crm_xp._core.linalg.products import read_together
from crm_xp._data.inputs.options import check_choice, check_flag
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Workplace
from crm_xp._format import stored_as

from .bounds import possible_cells
from .codes import with_codes
from .columns import UNUSABLE, ColumnSummary, summarize_columns
from .units import CENTERS, SCALES, Units, choose_units, has_zero_scale
from .zeros import with_structural_zeros

#: The roundings that a residual may collect in standardising, solving and multiplying out.
_ROUNDING_STEPS = 32
#: Spreads of y past which rounding is better treated as noise than allowed to hide outliers.
_COARSEST = 1e-3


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
    exact_qn: bool = False
    #: Whether a penalty lets X have any shape, and redundant columns.
    penalized: bool = False
    codes: bool = False  # whether codes that are nearer than fill values are sought too
    units: Units | None = None  # those of X, if they are known already
    y_units: Units | None = None  # likewise
    family: bool = False  # whether y has one, and so keeps its own units

    def __post_init__(self) -> None:
        check_flag("fit_intercept", self.fit_intercept)
        check_choice("center", self.center, CENTERS)
        check_choice("scale", self.scale, SCALES)


@stored_as("scaling")
@dataclass(frozen=True)
class Scaling:
    x: Units
    y: Units  # of one column
    fit_intercept: bool
    #: Standardised residuals this small are rounding error.
    resolution: float
    least_scale: float = 0.0  # of the residuals, in the fits that learn their noise

    def standardize_response(self, y: Array) -> Array:
        xp, limit = backend_of(y).xp, UNUSABLE * self.y.spread
        return xp.minimum(
            xp.maximum(self.y.standardize(y), self.y.origin - limit), self.y.origin + limit
        )

    @property
    def y_unit(self) -> float:
        """One standardised unit of the response, in the user's units."""
        return float(to_numpy(self.y.scale)[0])

    @property
    def _y_center_and_unit(self) -> list[float]:
        return read_together(self.y.center[0], self.y.scale[0])

    def at(self, place: Workplace) -> "Scaling":
        """For rows that are standardised already, and that are worked on at ``place``."""
        x, y = place.receive((self.x.standardized(), self.y.standardized()))
        xp = place.backend.xp
        rounding = (
            _ROUNDING_STEPS * float(xp.finfo(x.scale.dtype).eps) * (1 + x.scale.shape[0]) ** 0.5
        )
        resolution = max(self.resolution, min(rounding, _COARSEST) * float(y.spread[0]))
        return Scaling(x, y, self.fit_intercept, resolution)

    def to_standard(self, intercept: float, slopes: Array) -> Array:
        """Standardised coefficients, intercept first, from those in the user's units."""
        xp, slopes = backend_of(self.x.scale).xp, move_like(slopes, self.x.scale)
        center, unit = self._y_center_and_unit
        level = intercept - center + xp.sum(slopes * self.x.center, keepdims=True)
        return xp.concat([level, slopes * self.x.scale]) / unit

    def to_user(self, coef: Array) -> tuple[float, Array]:
        """The intercept and the slopes in the user's units."""
        xp, coef = backend_of(self.x.scale).xp, move_like(coef, self.x.scale)
        center, unit = self._y_center_and_unit
        slopes = coef[1:] * unit / self.x.scale
        level, at_center = read_together(coef[0], xp.sum(slopes * self.x.center))
        return center + unit * level - at_center, slopes


def choose_scaling(X: Array, y: Array, schema: Schema, options: ScalingOptions) -> Scaling:
    """The units of ``y`` are in its own float type, which may be wider than that of ``X``."""
    center = options.center if options.fit_intercept else None
    if options.units is not None and options.y_units is not None:
        x_units, y_units = move_like(options.units, X), move_like(options.y_units, y)
        return Scaling(
            x_units, y_units, options.fit_intercept, _resolution(x_units.columns, y_units)
        )
    X, bounds = possible_cells(X, schema)
    x_columns, flaggable = describe_predictors(
        X, schema, options.protect, move_like(y, X), options.exact_qn, options.codes
    )
    pairs = [(X, x_columns), (y[:, None], summarize_columns(y[:, None], exact=options.exact_qn))]
    scale = options.scale
    if options.common_fallback and any(has_zero_scale(*pair, scale) for pair in pairs):
        scale = options.common_fallback
    x_units = choose_units(*pairs[0], flaggable & options.cellwise, center, scale)
    x_units = replace(x_units, bounds=bounds, cellwise=options.cellwise)
    y_units = choose_units(*pairs[1], move_like(flaggable[:1] & False, y), center, scale)
    y_units = move_like(options.y_units, y) or _for_family(y_units, options)
    return Scaling(x_units, y_units, options.fit_intercept, _resolution(x_columns, y_units))


def response_units(y: Array, weights: Array, options: ScalingOptions) -> Units:
    """From the rows with a weight."""
    xp = backend_of(y).xp
    y = (y if weights is None else take(y, xp.nonzero(move_like(weights, y))[0]))[:, None]
    center, never = options.center if options.fit_intercept else None, xp.isnan(y[0, :]) & False
    return _for_family(choose_units(y, summarize_columns(y), never, center, options.scale), options)


def _for_family(y: Units, options: ScalingOptions) -> Units:
    return replace(y, center=0 * y.center, scale=1 + 0 * y.scale) if options.family else y


def predictor_units(X: Array, schema: Schema, protect: Any) -> Units:
    """The units of a table that has no response."""
    X, bounds = possible_cells(X, schema)
    return replace(
        choose_units(X, *describe_predictors(X, schema, protect, codes=True)), bounds=bounds
    )


def describe_predictors(
    X: Array,
    schema: Schema,
    protect: Any,
    y: Array = None,
    exact: bool = False,
    codes: bool = False,
) -> tuple[ColumnSummary, Array]:
    """The columns' statistics, and which may be flagged. ``y`` can vouch for a repeated value."""
    backend, auto = backend_of(X), isinstance(protect, str) and protect == "auto"
    listed = False if auto or protect is None else schema.select(protect, "protect")
    flaggable = backend.asarray(~(schema.categorical | listed))
    columns = summarize_columns(X, y, flaggable, exact)
    if codes:
        columns = with_codes(X, columns, y, flaggable, schema)
    columns = with_structural_zeros(X, columns, exact)
    binary = columns.two_valued & backend.xp.all(backend.xp.isnan(columns.fill_values), axis=1)
    return columns, flaggable & ~binary if auto else flaggable


def _resolution(x: ColumnSummary, y: Units) -> float:
    """Each column brings rounding error in proportion to its distance from 0."""

    def squared_error(columns: ColumnSummary) -> Array:
        xp = backend_of(columns.median).xp
        sizes = 1 + xp.abs(columns.median) / columns.spread
        return xp.sum((float(xp.finfo(sizes.dtype).eps) * sizes) ** 2, keepdims=True)

    squares = move_like(squared_error(x), y.scale) + squared_error(y.columns)
    squares, spread = read_together(squares[0], y.spread[0])
    return float(min(_ROUNDING_STEPS * squares**0.5, _COARSEST) * spread)
