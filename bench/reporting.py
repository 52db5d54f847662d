"""Tables for the terminal and the docs."""

import argparse
from pathlib import Path

import pandas as pd


def make_parser(module: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"python -m bench.{module}",
        description=description,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    return parser


def publish(tables: dict[str, pd.DataFrame], path: Path) -> None:
    """Print the tables as Markdown, and write them to ``path``."""
    text = "\n".join(f"## {title}\n\n{markdown(table)}\n" for title, table in tables.items())
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    print(text)


def markdown(table: pd.DataFrame) -> str:
    cells = table.map(lambda x: "" if pd.isna(x) else x if isinstance(x, str) else f"{x:.4g}")
    lines = [["", *map(str, table.columns)], ["---"] * (1 + table.shape[1])]
    lines += [[str(name), *row] for name, row in cells.iterrows()]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
