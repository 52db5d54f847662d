"""Time crm-xp beside least squares and the other robust regressions, in one run.

The data have the paper's contamination, on columns with correlation 0.5 ** |i - j|. Each
contender runs in a process of its own, under a cap on time and memory. One that is not installed
is reported and left out; one that ran out of time is not tried on larger data.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from tqdm import tqdm

from crm_xp.datasets import make_cellwise

from .contenders import ADAPTERS
from .reporting import make_parser

HERE = Path(__file__).parent
SIZES = "400x50 10000x20 10000x50 100000x50 100000x20 1000000x20 20000x200 10000x200 10000x500"
RIVALS = ("pylmrob", "twoblock")


def parse_arguments() -> argparse.Namespace:
    parser = make_parser("speed", __doc__)
    add, names = parser.add_argument, [*ADAPTERS, "lmrob"]
    add("--sizes", nargs="+", default=SIZES.split(), metavar="NxP")
    add("--only", nargs="+", default=names, choices=names, help="the contenders to run")
    add("--scattered", type=float, default=0, help="this share of bad cells, in place of bad rows")
    add("--dtype", default="float64", choices=["float64", "float32"])
    add("--device", default="cpu", help="for ours on torch and CuPy, such as cuda or cuda:1")
    add("--repeats", type=int, default=5, help="timed runs after the warm-up; the best counts")
    add("--time-cap", type=float, default=60, help="seconds for one contender on one size")
    add("--memory-cap", type=float, default=20, help="GiB of address space, on the CPU")
    add("--rival-python", default=sys.executable, help="a Python that has pylmrob and twoblock")
    return parser.parse_args()


def command(name: str, folder: str, n: int, p: int, options: argparse.Namespace) -> list[str]:
    if name == "lmrob":
        return ["Rscript", *map(str, [HERE / "lmrob.R", folder, n, p, options.repeats])]
    python = options.rival_python if name in RIVALS else sys.executable
    arguments = [name, folder, options.dtype, device_of(name, options), str(options.repeats)]
    return [python, "-m", "bench.worker", *arguments]


def device_of(name: str, options: argparse.Namespace) -> str:
    return options.device if name.endswith(("-torch", "-cupy")) else "cpu"


def run(name: str, folder: str, n: int, p: int, options: argparse.Namespace) -> dict:
    """One contender's measurements, or a note of why there are none."""
    if name == "lmrob" and not (shutil.which("Rscript") and options.dtype == "float64"):
        return {"note": "not installed" if options.dtype == "float64" else "float64 only"}

    def cap_memory() -> None:
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (int(options.memory_cap * 2**30),) * 2)

    capped = sys.platform == "linux" and device_of(name, options) == "cpu"
    try:
        done = subprocess.run(
            command(name, folder, n, p, options),
            capture_output=True,
            text=True,
            cwd=HERE.parent,
            timeout=options.time_cap,
            preexec_fn=cap_memory if capped else None,
        )
    except subprocess.TimeoutExpired:
        return {"note": f"over {options.time_cap:g} s"}
    if "No module named" in done.stderr or "no package called" in done.stderr:
        return {"note": "not installed"}
    if done.returncode:
        return {"note": "failed: " + (done.stderr.strip().splitlines() or ["killed"])[-1][:60]}
    last = done.stdout.strip().splitlines()[-1]
    if name != "lmrob":
        return json.loads(last)
    seconds, *slopes = map(float, last.split())
    return {"seconds": seconds, "coef": slopes}


def run_size(n: int, p: int, options: argparse.Namespace, gave_up: dict) -> list[dict]:
    errors = {"row_fraction": 0, "scattered": options.scattered} if options.scattered else {}
    data = make_cellwise(n, p, structure="decaying", random_state=0, **errors)
    truth, n_bytes = data.coef, n * (p + 1) * np.dtype(options.dtype).itemsize
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, array in {"X.bin": data.X, "y.bin": data.y}.items():
            array.astype(options.dtype, copy=False).tofile(Path(folder, name))
        del data, array
        for name in options.only:
            if name.endswith("cupy") and not options.device.startswith("cuda"):
                continue
            hopeless = n * p >= gave_up.get(name, np.inf)
            row = {"note": "not tried"} if hopeless else run(name, folder, n, p, options)
            if row.get("note", "").startswith("over"):
                gave_up[name] = n * p
            row["error"] = np.abs(row.pop("coef", np.nan) - truth).mean()
            row["memory/data"] = row.pop("peak", np.nan) / n_bytes
            rows.append({"n": n, "p": p, "contender": name, "seconds": np.nan, "note": ""} | row)
    return rows


def report(results: pd.DataFrame) -> str:
    seconds = results.pivot(index=["n", "p"], columns="contender", values="seconds")
    table = results.drop(columns="stages", errors="ignore").set_index(["n", "p", "contender"])
    for peer in {"lstsq", "crm"} & set(seconds):
        table[f"over {peer}"] = seconds.div(seconds[peer], axis=0).stack()
    table["note"] = table.pop("note")
    lines = [table.to_string(float_format="{:.3g}".format, na_rep=""), "\nSeconds by stage"]
    for row in results.itertuples():
        if isinstance(getattr(row, "stages", None), dict) and row.stages:
            stages = ", ".join(f"{stage} {time:.3g}" for stage, time in row.stages.items())
            lines.append(f"{row.n} x {row.p}, {row.contender}: {stages}")
    return "\n".join(lines)


def draw(results: pd.DataFrame, path: Path) -> None:
    """Time against n at the commonest p, and against p at the commonest n."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    timed = results.dropna(subset="seconds")
    for ax, (along, fixed) in zip(figure.subplots(1, 2), ["np", "pn"], strict=True):
        value = timed[fixed].mode()[0]
        for colour, name in enumerate(timed["contender"].unique()):
            line = timed[(timed[fixed] == value) & (timed["contender"] == name)].sort_values(along)
            ax.loglog(line[along], line["seconds"], "o-", color=f"C{colour}", label=name)
        ax.set(xlabel={"n": "rows", "p": "columns"}[along], ylabel="seconds a fit")
        ax.set_title(f"{value:,} " + {"n": "rows", "p": "columns"}[fixed])
        sizes = timed.loc[timed[fixed] == value, along].unique()
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
        ax.set_xticks([], minor=True)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.grid(alpha=0.3)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    options, gave_up, rows = parse_arguments(), {}, []
    for size in tqdm(options.sizes, desc="sizes"):
        n, p = map(int, size.split("x"))
        rows += run_size(n, p, options, gave_up)
    results = pd.DataFrame(rows)
    print(f"{os.cpu_count()} cores, {options.dtype}, device {options.device}\n{report(results)}")
    options.out.mkdir(parents=True, exist_ok=True)
    results.to_json(options.out / "speed.json", orient="records", indent=1)
    if results["seconds"].notna().any():
        draw(results, options.out / "speed.png")


if __name__ == "__main__":
    main()
