"""Noticing when the data are too far from elliptical for the conditional method."""

from .._backends import Array, backend_of
from .._errors import warn
from .._linalg.columns import take_columns
from .._linalg.products import fitted_values
from .._problem.problem import Problem
from .._problem.ties import response_is_tied
from .layout import Layout
from .stages import Outcome


def warn_if_unsuited(problem: Problem, layout: Layout, outcome: Outcome) -> None:
    n_tied, n_free = (_count(mask) for mask in (layout.by_size, layout.rules.free))
    n = outcome.joint.kept.shape[0]
    vindicated = _count(_vindicated_rows(problem, layout, outcome))
    rejected = _count(outcome.estimate.weights == 0)
    flagged = _count(outcome.joint.flagged[:, :-1]) / (n * max(n_free, 1))
    signs = {
        "over half of y is one value": response_is_tied(problem.census),
        f"{n_tied} of the columns are mostly ties": 2 * n_tied > n_free,
        f"in {vindicated / n:.0%} of the rows, cells that look wrong predict y better than their "
        "imputations": vindicated > 0.04 * n + n**0.5 / 2,
        f"{rejected / n:.0%} of the rows are rejected": rejected > 0.4 * n,
        f"{flagged:.0%} of the cells are flagged": flagged > 0.2,
    }
    if any(signs.values()):
        warn(
            "The conditional method assumes roughly elliptical data, and these do not look it: "
            f"{'; '.join(sign for sign, seen in signs.items() if seen)}. Its fit and its cleaning "
            "may be poor. Use crm (CRM), which assumes less, or transform skewed columns."
        )


def _vindicated_rows(problem: Problem, layout: Layout, outcome: Outcome) -> Array:
    """Rows whose response shows that cleaning them without it would do harm.

    In skewed data the tail looks wrong to a normal model, but is real and drives the response.
    """
    # Such data can inflate the final fit's noise until it hides them.
    line = min(outcome.estimate, outcome.start, key=lambda estimate: estimate.scale)
    block, coef, scale = problem.rows, line.coef, line.scale
    xp = backend_of(coef).xp
    raw = block.response - fitted_values(block.design, coef)
    slopes = take_columns(coef[1:], layout.columns)
    cleaned = block.response - coef[0] - fitted_values(outcome.alone.filled + layout.origin, slopes)
    judged = block.complete & outcome.alone.kept
    return judged & (xp.abs(raw) < 3 * scale) & (xp.abs(cleaned) > 2 * xp.abs(raw) + scale)


def _count(mask: Array) -> int:
    return int(backend_of(mask).xp.count_nonzero(mask))
