"""The steps that take stored records from each format to the next."""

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


MIGRATIONS.extend([_from_0])
