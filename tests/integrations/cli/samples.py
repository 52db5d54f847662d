"""A small table with one decimal slip, in the forms that files take."""

from pathlib import Path

import numpy as np
import pandas as pd

SLIP = 7  # its position. A spreadsheet shows it in row 9.


def people(slip=True):
    rng = np.random.default_rng(0)
    build = rng.normal(size=(80, 1)) + rng.uniform(-0.3, 0.3, size=(80, 3))
    table = pd.DataFrame([170, 70, 2500] + [8, 9, 300] * build, columns=["height", "weight", "pay"])
    table = table.round(1)
    table.insert(0, "id", [f"{i:05d}" for i in range(80)])
    table.insert(1, "site", ["Zürich", "Bern, BE"] * 40)
    table.loc[SLIP, "weight"] = round(table.weight[SLIP] * (10 if slip else 1), 1)
    return table


TRUE, RECORDED = people(slip=False).weight[SLIP], people().weight[SLIP]


def as_csv(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def save(table, name="in.csv", **options):
    Path(name).write_bytes(as_csv(table, **options).encode())
