"""What ``max_donors`` costs in imputation error, and saves in time, at 200,000 x 20."""

from functools import partial
from timeit import repeat

import numpy as np
import pandas as pd

import crm_xp

from .reporting import make_parser, publish


def main() -> None:
    options = make_parser("donors", __doc__).parse_args()
    data = crm_xp.datasets.make_cellwise(200_000, 20, structure="decaying", random_state=0)
    rows = {}
    for limit in (100, 2000, 10_000, None):
        run = partial(crm_xp.crm, data.X, data.y, max_donors=limit)
        fit = run()
        errors = (fit.imputed - data.X_clean)[fit.cell_outliers & data.cells]
        rows[str(limit)] = {
            "error of an imputed cell": np.sqrt(np.mean(errors**2)),
            "slope error": np.abs(fit.coef - data.coef).mean(),
            "time over the default's": min(repeat(run, number=1, repeat=3)),
        }
    table = pd.DataFrame(rows).T
    table["time over the default's"] /= rows["2000"]["time over the default's"]
    publish({"By max_donors": table}, options.out / "donors.md")


if __name__ == "__main__":
    main()
