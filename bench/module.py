"""The cleaner as a PyTorch module, beside ``transform``: ``python -m bench.module``."""

import argparse
import tempfile
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import onnxruntime
import torch

import crm_xp


def dirty_rows(n: int, p: int) -> torch.Tensor:
    """With 3% of the cells moved by six standard deviations, and 1% missing."""
    data = crm_xp.datasets.make_cellwise(
        n, p, row_fraction=0, scattered=0.03, both_signs=True, structure="decaying", random_state=0
    )
    data.X[np.random.default_rng(1).random((n, p)) < 0.01] = np.nan
    return torch.asarray(data.X, dtype=torch.float32)


def seconds(work: Callable[[], object]) -> float:
    work()
    return min(timeit.repeat(work, number=5, repeat=7)) / 5


def in_onnx_runtime(module: torch.nn.Module, example: torch.Tensor) -> Callable[..., object]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder) / "cleaner.onnx"
        torch.onnx.export(module.eval(), (example,), path, input_names=["X"], verbose=False)
        session = onnxruntime.InferenceSession(path, options)
    return lambda X: session.run(None, {"X": X.numpy()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, default=20)
    X = dirty_rows(25_000, parser.parse_args().columns)
    cleaner, new = crm_xp.CellCleaner().fit(X[:5000]), X[5000:]
    module, batch, rows = crm_xp.to_torch(cleaner), new[:256], new[:20].split(1)
    differing = ((module(new) - cleaner.transform(new)).abs() > 0.01).any(1).float().mean()
    print(f"Rows that differ from transform's: {differing:.3%} of {len(new):,}")

    usual = seconds(lambda: cleaner.transform(batch))
    print(f"256 rows: transform takes {1e3 * usual:.2f} ms")
    print(f"  the module, {seconds(lambda: module(batch)) / usual:.2f} times that")
    compiled, start = torch.compile(module, fullgraph=True), timeit.default_timer()
    compiled(batch)
    print(f"  compiling takes {timeit.default_timer() - start:.0f} s")
    usual = seconds(lambda: cleaner.transform(batch))
    print(f"  compiled, {seconds(lambda: compiled(batch)) / usual:.2f} times")

    exported = in_onnx_runtime(module, rows[0])
    usual = seconds(lambda: [cleaner.transform(row) for row in rows])
    print(f"One row, over 20 rows: transform takes {1e3 * usual / len(rows):.2f} ms")
    print(f"  ONNX Runtime, {seconds(lambda: [exported(row) for row in rows]) / usual:.2f} times")


if __name__ == "__main__":
    main()
