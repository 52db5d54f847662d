"""The rules of CONTRIBUTING.md that a machine can check."""

import ast
import re

import pytest

from .helpers import ROOT

PACKAGE = ROOT / "crm_xp"
LAYERS = re.findall(r"^\| `(_\w+)/` ", (ROOT / "CONTRIBUTING.md").read_text("utf-8"), re.M)


def imports(package):
    """The sibling packages and the outside libraries that a package imports."""
    for path in (PACKAGE / package).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                yield node.module.partition(".")[0]


def test_the_map_lists_every_package():
    assert set(LAYERS) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}


@pytest.mark.parametrize("package", LAYERS)
def test_a_package_imports_only_from_those_above_it(package):
    assert not set(imports(package)) & set(LAYERS[LAYERS.index(package) + 1 :])


@pytest.mark.parametrize("package", LAYERS[1:])
def test_only_the_backends_know_the_array_libraries(package):
    assert not set(imports(package)) & {"torch", "cupy", "array_api_compat"}


@pytest.mark.parametrize("package", LAYERS)
def test_a_package_reads_no_private_field_of_another(package):
    nodes = [
        node
        for path in (PACKAGE / package).glob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
    ]
    fields = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.id for node in nodes if isinstance(node, ast.Name)}
    read = {node.attr for node in fields if getattr(node.value, "id", "") not in ("self", "cls")}
    # _meta is Dask's own name for a collection's empty example.
    assert {name for name in read - own if re.match("_[a-z]", name)} <= {"_meta"}
