"""What ``max_donors`` costs in imputation error, and saves in time, at 200,000 x 20."""

import time

import numpy as np

import crm_xp


def main() -> None:
    data = crm_xp.datasets.make_cellwise(200_000, 20, structure="decaying", random_state=0)
    print("| `max_donors` | error of an imputed cell | slope error | seconds |\n|---|---|---|---|")
    for limit in (100, 1000, 10_000, None):
        start = time.perf_counter()
        fit = crm_xp.crm(data.X, data.y, max_donors=limit)
        seconds = time.perf_counter() - start
        errors = (fit.imputed - data.X_clean)[fit.cell_outliers & data.cells]
        imputation, slopes = np.sqrt(np.mean(errors**2)), np.abs(fit.coef - data.coef).mean()
        print(f"| {limit} | {imputation:.3f} | {slopes:.5f} | {seconds:.2f} |")


if __name__ == "__main__":
    main()
