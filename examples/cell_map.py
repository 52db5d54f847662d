"""Draw the README's cell map: simulated sensor readings, some faulty and some missing."""

import sys

import numpy as np
import pandas as pd

import crm_xp

SENSORS = {  # mean and standard deviation
    "inlet °C": (60, 4),
    "core °C": (180, 9),
    "outlet °C": (95, 6),
    "pressure bar": (12, 0.8),
    "flow l/min": (340, 25),
    "pH": (6.8, 0.2),
    "motor A": (41, 3),
}

data = crm_xp.datasets.make_cellwise(
    240, len(SENSORS), both_signs=True, structure="decaying", correlation=0.8, random_state=3
)
mean, spread = np.transpose(list(SENSORS.values()))
batches = [f"batch {number}" for number in range(1, 241)]
readings = pd.DataFrame(mean + spread * data.X, index=batches, columns=list(SENSORS))
readings = readings.mask(np.random.default_rng(0).random(readings.shape) < 0.02)

fit = crm_xp.crm(readings, data.y)
print(fit.flagged_cells().head())
ax = crm_xp.plot.cell_map(fit, max_rows=8)
ax.figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "cell-map.png", dpi=130)
