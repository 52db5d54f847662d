"""Refitting on resamples, in this process or in several."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from crm_xp._core.backends import Array, to_numpy
from crm_xp._core.errors import InputError, muted
from crm_xp._data.formulas.terms import Terms
from crm_xp._data.inputs.response import Response
from crm_xp._data.inputs.schema import Schema
from crm_xp._data.reading import Inputs
from crm_xp._methods.conditional.generalized import OneOutcomeError
from crm_xp._methods.pipeline import Regression
from crm_xp._results.cells import replacements_of
from crm_xp._results.cellwise import CellwiseFit
from crm_xp._results.fits import estimate_of, estimated_coefficients

# Starting processes takes about a second, so less work than this stays where it is.
_WORTH_PROCESSES = 3.0
ONE_OUTCOME = "all the rows that were drawn had the same outcome"


@dataclass(frozen=True)
class Refit:
    coef: np.ndarray  # intercept first
    converged: bool
    #: The flagged cells, each once, as positions in the flattened original table.
    cells: np.ndarray


@dataclass(frozen=True)
class Resampler:
    """Holds data that are already read and encoded, so that no resample does that again."""

    regression: Regression
    inputs: Inputs
    near: tuple[float, Array]  # the intercept and slopes of the fit to all rows
    estimated: tuple[bool, ...]

    @property
    def response(self) -> Response:
        return self.inputs.responses[0]

    def draw(self, seed: int) -> np.ndarray:
        """Rows, or the rows of whole groups. Copies of a group keep its code, and so one fold."""
        n, rng = self.inputs.table.values.shape[0], np.random.default_rng(seed)
        if not self.n_groups:
            return rng.integers(n, size=n)
        index, used = self._groups
        copies = np.bincount(rng.choice(used, len(used)), minlength=n)
        return np.repeat(np.arange(n), copies[index])

    @property
    def n_groups(self) -> int:
        return 0 if self.response.groups is None else len(self._groups[1])

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's group, and those with weight. They go by their first rows, not by labels."""
        codes, weights = to_numpy(self.response.groups), self.response.weights
        _, first, index = np.unique(codes, return_index=True, return_inverse=True)
        index = first[index]
        return index, np.unique(index if weights is None else index[to_numpy(weights) > 0])

    def refit(self, seed: int) -> Refit | str:
        """The fit to one resample, or the reason that there is none."""
        rows = self.draw(seed)
        inputs, execution = self.inputs.take(rows), self.regression.execution
        X, execution = (
            inputs.table.values,
            replace(execution, random_state=seed + 1, progress=False),
        )
        try:
            with muted():  # The fit to the whole data has warned already.
                fit = replace(self.regression, execution=execution).fit(inputs, self.near)
        except InputError as error:
            return ONE_OUTCOME if isinstance(error, OneOutcomeError) else str(error)
        lost = np.flatnonzero(np.greater(self.estimated[1:], estimated_coefficients(fit)[1:]))
        unknown = self._unknown(lost, X)
        if unknown is None:
            column = self._design.describe(lost[:1])
            return f"{column} was constant or redundant, as when a rare level is not drawn"
        cells = np.empty(0, dtype=np.int64)
        if isinstance(fit, CellwiseFit):
            found = replacements_of(fit).on_host()
            cells = np.unique(
                (rows[found.row] * X.shape[1] + found.feature)[~np.isnan(found.value)]
            )
        return Refit(np.where(unknown, np.nan, estimate_of(fit)), fit.converged, cells)

    @property
    def _design(self) -> Schema:
        terms = self.inputs.terms
        return (
            Schema.of_names(terms.names) if isinstance(terms, Terms) else self.inputs.table.schema
        )

    def _unknown(self, lost: np.ndarray, X: Array) -> np.ndarray | None:
        """The coefficients that lose their meaning with the ``lost`` slopes; None if all do."""
        unknown = np.zeros(len(self.estimated), dtype=bool)
        for column, dummies in self._design.dummies():
            absent = lost[(dummies.start <= lost) & (lost < dummies.stop)]
            if column.lenient and len(absent):
                unknown[1 + absent] = True
                if (X[:, absent] == 1).any():  # It is the baseline that was not drawn.
                    unknown[0] = unknown[1:][dummies] = True
        return unknown if unknown[1 + lost].all() else None

    def run(self, seeds: Sequence[int], n_jobs: int, must_pay: bool) -> Iterator[Refit | str]:
        """The refits in order. With ``must_pay``, processes start only if there is enough work."""
        began = time.perf_counter()
        yield self.refit(seeds[0])
        brief = (time.perf_counter() - began) * len(seeds) < _WORTH_PROCESSES
        if n_jobs == 1 or (must_pay and brief):
            yield from map(self.refit, seeds[1:])
            return
        from joblib import Parallel, delayed

        # Small fits spend their time in Python, so threads would only queue for it.
        yield from Parallel(n_jobs, return_as="generator")(map(delayed(self.refit), seeds[1:]))
