"""Repeats of a simulation, spread over the cores."""

import warnings
from collections.abc import Callable, Iterable
from itertools import product
from typing import Any

from joblib import Parallel, delayed
from tqdm import tqdm


def on_all_cores(
    name: str, function: Callable[..., Any], *axes: Iterable[Any], ignore: type[Warning]
) -> list[Any]:
    """``function`` at each combination of the ``axes``, in order, under a progress bar."""

    def quietly(*arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ignore)
            return function(*arguments)

    calls = list(product(*axes))
    results = Parallel(-1, return_as="generator")(delayed(quietly)(*call) for call in calls)
    return list(tqdm(results, name, len(calls)))
