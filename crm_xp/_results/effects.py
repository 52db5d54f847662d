"""The effects that a fit absorbed, and those of new rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from crm_xp._core.backends import Array, backend_of, move_like, take, to_numpy
from crm_xp._core.errors import InputError
from crm_xp._core.linalg.absorbing import Dummies
from crm_xp._data.inputs import frames
from crm_xp._data.inputs.arrays import first_true
from crm_xp._data.inputs.factors import Factor, lacking
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.inputs.table import Table
from crm_xp._format import stored_as


@stored_as("effects")
@dataclass(frozen=True)
class Effects:
    """One array for each factor. All but the first have the mean 0 over the rows."""

    values: tuple[Array, ...]  # NaN for a level with no row
    counts: tuple[Array, ...]  # of the rows that were used
    mean: float  # of the first
    n_set_aside: int  # rows that say nothing of the slopes

    @classmethod
    def of(cls, dummies: Dummies, effects: Array, used: Array, n_set_aside: int) -> Self:
        xp = backend_of(effects).xp
        counts = dummies.totals(xp.astype(used, effects.dtype))
        totals = dummies.split(xp.where(counts > 0, counts * effects, 0.0))
        means = [float(xp.sum(own)) / int(xp.count_nonzero(used)) for own in totals]
        first, *others = (own - m for own, m in zip(dummies.split(effects), means, strict=True))
        return cls(
            (first + sum(means), *others), tuple(dummies.split(counts)), sum(means), n_set_aside
        )

    def of_rows(self, table: Table) -> Array:
        """The sum of each row's. With ``unseen_levels="missing"``, a new level gets the mean."""
        total: Array = 0.0
        for j, (factor, own) in enumerate(self._look_up(self.values, table)):
            xp = backend_of(own).xp
            if not table.schema.columns[0].lenient and bool(xp.any(xp.isnan(own))):
                row = table.describe_row(*first_true(xp.isnan(own)))
                raise InputError(
                    f"The level of {factor.name!r} in {row} is missing, or had no row that the fit "
                    "used. Refit with that level, or with unseen_levels='missing' to give it the "
                    "mean effect."
                )
            total = total + xp.where(xp.isnan(own), self.mean * (j == 0), own)
        return total

    def variance(self, table: Table, scale: float) -> Array:
        """That which their errors add to a new row, over that of the noise."""
        total: Array = 0.0
        for (_, counts), values in zip(self._look_up(self.counts, table), self.values, strict=True):
            backend, between = backend_of(counts), np.nanvar(to_numpy(values)) / scale**2
            own = 1 / backend.clip(counts, low=1.0)
            total = total + backend.xp.where(backend.xp.isnan(counts), float(between), own)
        return total

    def _look_up(self, by_level: tuple[Array, ...], table: Table) -> list[tuple[Factor, Array]]:
        """For each factor, each row's entry, or NaN if its level has no effect."""
        factors, backend = _absorbed(table.schema), backend_of(table.values)
        if table.memberships is None or table.memberships.absorbed is None:
            raise lacking(factors[0])
        parts = move_like((by_level, self.values, table.memberships.absorbed), table.values)
        found = []
        for factor, entries, values, codes in zip(factors, *parts, strict=True):
            own = take(entries + 0 * values, backend.clip(codes, low=0))
            found.append((factor, backend.xp.where(codes < 0, backend.xp.nan, own)))
        return found

    def by_name(self, schema: Schema) -> dict[Any, Any]:
        found = {}
        for factor, values in zip(_absorbed(schema), map(to_numpy, self.values), strict=True):
            own = {k: v for k, v in zip(factor.levels, values.tolist(), strict=True) if v == v}
            found[factor.name] = frames.as_lookup(own, factor.name, schema.library)
        return found

    def facts(self, schema: Schema) -> dict[str, str]:
        pairs = zip(_absorbed(schema), self.counts, strict=True)
        sizes = (f"{own.name} ({np.count_nonzero(to_numpy(n)):,} levels)" for own, n in pairs)
        reason = "rows, which are alone in a level, or in a level whose counts are all 0"
        aside = {"Set aside": f"{self.n_set_aside:,} {reason}"} if self.n_set_aside else {}
        return {"Absorbed": ", ".join(sizes)} | aside


def _absorbed(schema: Schema) -> tuple[Factor, ...]:
    assert schema.factors is not None
    return schema.factors.absorbed
