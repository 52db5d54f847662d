"""The examples of the manual run, its links lead somewhere, and its reference is complete.

``make tutorial`` runs this module, to renew the tutorial's output and figures. Check afterwards
that the text around them still holds.
"""

import contextlib
import io
import re

import matplotlib
import matplotlib.pyplot as plt
import pytest

from tests.helpers import ROOT
from tests.project.test_public_api import public_objects

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
TUTORIAL = DOCS / "tutorial.md"
#: A block of code, and the block of its output if it has one.
STEP = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Examples draw without a screen, and save into a folder of their own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    matplotlib.use("agg")
    yield tmp_path
    plt.close("all")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def output(code, page, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(compile(code, str(page), "exec"), names)
    return printed.getvalue()


def agree(shown, printed):
    """The words are the same, and the numbers are within 0.5% or one unit of the last decimal."""

    def words(text):
        return re.sub("-{3,}", "-", NUMBER.sub("#", text)).split()

    def close(a, b):
        decimals = max(len(number.partition(".")[2].rstrip("0")) for number in (a, b))
        return float(b) == pytest.approx(
            float(a), rel=0.005, abs=1.1 / 10**decimals * (decimals > 0)
        )

    pairs = zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True)
    return words(shown) == words(printed) and all(close(a, b) for a, b in pairs)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page != TUTORIAL], ids=lambda p: p.name
)
@pytest.mark.slow
def test_the_examples_of_a_page_run_in_order(page, scratch):
    names = {}
    for example in examples(page):
        output(example, page, names)


@pytest.mark.slow
def test_the_tutorial_shows_what_its_code_prints_and_draws(scratch):
    names, text = {}, TUTORIAL.read_text("utf-8")
    for code, shown in STEP.findall(text):
        printed = output(code, TUTORIAL, names)
        assert agree(shown, printed), f"Run `make tutorial`. It shows\n{shown}but prints\n{printed}"
    assert {path.name for path in scratch.iterdir()} == set(re.findall(r"\]\((\S+\.png)\)", text))


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("row 127  fat 0.71  993.5", True),
        ("row 128 fat 0.72 993.02", False),
        ("row 127 fat 0.75 993.02", False),
        ("row 127 fat -0.72 993.02", False),
        ("row 127 salt 0.72 993.02", False),
        ("row 127 fat 0.72", False),
    ],
)
def test_output_may_differ_only_by_rounding(printed, same):
    assert agree("row 127 fat 0.72 993.02", printed) == same


def test_the_reference_has_each_public_name_once():
    text = "".join(page.read_text("utf-8") for page in (DOCS / "reference").glob("*.md"))
    listed = re.findall(r"^::: (\S+)", text, re.M)
    assert sorted(listed) == sorted(name for name, _ in public_objects())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert heading in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def renew_tutorial():
    names = {}

    def renewed(step):
        printed = re.sub(r" +$", "", output(step[1], TUTORIAL, names), flags=re.M)
        return f"```python\n{step[1]}```\n" + (f"\n```text\n{printed}```\n" if printed else "")

    matplotlib.use("agg")
    with contextlib.chdir(DOCS):
        TUTORIAL.write_text(STEP.sub(renewed, TUTORIAL.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    renew_tutorial()
