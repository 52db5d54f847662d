"""The steps that take stored records from each format to the next."""

import re

from crm_xp._data.formulas.expressions import calls
from crm_xp._format import MIGRATIONS, TAG, Fields

#: For the private classes that format 0 and the graphs of Dask fits name, their tags in format 1.
TAGS_OF_CLASSES = {
    "CellCounts": "cell counts",
    "CellModel": "cell model",
    "Cleaner": "normal cleaner",
    "Column": "column",
    "ColumnSummary": "column summary",
    "Imputer": "imputer",
    "Judge": "flagging model",
    "Line": "regression state",
    "Marginals": "marginals",
    "NeighborFiller": "neighbor filler",
    "Normal": "scatter",
    "Replacements": "replacements",
    "RowModel": "row model",
    "Scaling": "scaling",
    "Scatter": "scatter",
    "Schema": "schema",
    "Search": "spadimo search",
    "TiedTails": "tied tails",
    "Totals": "totals",
    "Units": "units",
    "Variation": "variation",
    "Witness": "response likelihood",
}


def _from_0(old: Fields) -> Fields:
    new, kind = dict(old), old.get(TAG)
    if kind:
        new[TAG] = TAGS_OF_CLASSES.get(kind)
    if kind == "ColumnSummary":
        new["fill_values"] = old["median"][:, None] * float("nan")
    if kind == "Units":
        new["flaggable"] = old["scale"] < 0
    if kind == "Scaling":
        new["x"] = old["x"] | {"flaggable": new.pop("flaggable")}
    if kind == "Scatter":
        del new["spread"], new["cutoffs"]
    if kind == "CellCounts":
        new["extreme"] = 0 * old["flagged"]
    if kind == "Cleaner":
        new["units"], layout = new.pop("scaling")["x"], new.pop("layout")
        new |= {name: layout[name] for name in ("columns", "origin", "by_size")}
        new |= {name: layout["rules"][name] for name in ("free", "false_alarms", "inflation")}
    if kind == "Replacements":
        new["probability"] = None
    if "progress" in old:  # an estimator
        new |= {"missing_y": "error", "unseen_levels": "error"}
    if "_filler" in old:  # a regression
        new["_credible_distance"] = 1e3 * old["_filler"]["units"]["columns"]["reach"]
    if "_cutoffs" in old:  # a cellwise one
        new["_extreme_cells"] = ()
    return new


_RENAMED_IN_2 = {
    "eagerness": "log_odds_offset",
    "line": "state",
    "tied": "discrete",
    "tied_columns": "discrete_columns",
    "tied_precision": "discrete_precision",
    "tied_tails": "discrete_tails",
    "witness": "likelihood",
}


def _from_1(old: Fields) -> Fields:
    kind = old.get(TAG)
    if kind is None:
        if "random_state" in old:  # an estimator
            old = old | {"missing_values": None, "bounds": None}
        if "progress" in old:  # a regressor
            old = old | {"formula": None}
        learns_noise = "progress" in old and ("false_alarms" in old or "l1_ratio" in old)
        return old | {"noise": "auto"} if learns_noise else old
    new = {_RENAMED_IN_2.get(name, name): value for name, value in old.items()}
    if kind == "uncertainty":
        new["tails"] = (old["tails"], old["tails"])
    if kind == "marginals":
        new["knee"] = -1.5
    if kind == "cell model":
        new["least_width"] = 0.0
    if kind == "imputer":
        new["determined"] = 0.02
    if kind == "tied tails":
        new[TAG] = "discrete tails"
    if kind == "cleaner":
        new["model"] = {TAG: "full model", "cells": old["model"], "imputer": new.pop("imputer")}
    if kind in ("cleaner", "wide cleaner"):
        new |= {TAG: "cleaner", "log_odds_offset": -new.pop("caution")}
    return old["cleaner"] if kind == "model filler" else new


def _from_2(old: Fields) -> Fields:
    if old.get(TAG) == "terms":
        return old | {"states": _states_by_text(old)}
    return old | {"family": "normal"} if TAG not in old and "noise" in old else old


def _states_by_text(terms: Fields) -> Fields:
    """Format 2 keyed a transform's state by its call, with an identifier for each quoted name."""

    def identifier(quoted: re.Match[str]) -> str:
        return re.sub(r"\W|^(?=\d)", "_", quoted[1])

    texts = (text for term in terms["terms"] for text, method in term if method == "python")
    keys = {c.text: re.sub("`([^`]*)`", identifier, c.text) for text in texts for c in calls(text)}
    return {text: terms["states"][key] for text, key in keys.items() if key in terms["states"]}


MIGRATIONS.extend([_from_0, _from_1, _from_2])
