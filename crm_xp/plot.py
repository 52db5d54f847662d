"""Figures of results. Each function takes an ``ax``, or makes one, and returns it.

They need matplotlib, which the ``plot`` extra installs.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("crm_xp.plot needs matplotlib: run `pip install matplotlib`.") from error

from ._integrations.plots.cell_map import cell_map
from ._integrations.plots.column import column
from ._integrations.plots.overview import cell_overview
from ._integrations.plots.penalty_path import penalty_path
from ._integrations.plots.residuals import residuals
from ._integrations.plots.series import series
from ._integrations.plots.spadimo_path import spadimo_path

__all__ = [
    "cell_map",
    "cell_overview",
    "column",
    "penalty_path",
    "residuals",
    "series",
    "spadimo_path",
]
