"""The rules of CONTRIBUTING.md that a machine can check, for every module."""

import ast
import re
from importlib.util import resolve_name

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "crm_xp"
PLACES = re.findall(r"^\| `(_[\w/.]+)` \|", (ROOT / "CONTRIBUTING.md").read_text("utf-8"), re.M)
LAYERS = ["crm_xp." + place.removesuffix(".py").strip("/").replace("/", ".") for place in PLACES]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}
#: A package that only groups others holds nothing but its docstring.
MODULES = [name for name, tree in TREES.items() if len(tree.body) > 1]


def layer(module):
    """The row of the map. The public modules come last, and None is off the map."""
    if module == "crm_xp" or not re.match("crm_xp._[a-z]", module):
        return len(LAYERS)
    return next((i for i, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}.")), None)


def imports(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from (f"{source}.{alias.name}" for alias in node.names)


def test_the_map_covers_every_module_and_nothing_else():
    assert {layer(module) for module in MODULES} == set(range(len(LAYERS) + 1))


def test_a_module_imports_only_from_its_row_of_the_map_and_those_above():
    ours = [(m, name) for m in MODULES for name in imports(m) if name.startswith("crm_xp")]
    assert len(ours) > 500
    assert [(m, name) for m, name in ours if layer(name) is None or layer(name) > layer(m)] == []


def test_only_the_backends_know_the_array_libraries():
    libraries = {"torch", "cupy", "array_api_compat"}
    knowing = {m for m in MODULES for name in imports(m) if name.partition(".")[0] in libraries}
    assert {LAYERS[layer(module)] for module in knowing} == {"crm_xp._core.backends"}


def test_options_are_passed_by_name():
    names = [(m, node) for m in MODULES for node in ast.walk(TREES[m])]
    assert [m for m, node in names if isinstance(node, ast.Name) and node.id == "locals"] == []


@pytest.mark.parametrize("package", LAYERS)
def test_a_package_reads_no_private_field_of_another(package):
    own = [module for module in MODULES if layer(module) == LAYERS.index(package)]
    nodes = [node for module in own for node in ast.walk(TREES[module])]
    fields = [node for node in nodes if isinstance(node, ast.Attribute)]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {node.id for node in nodes if isinstance(node, ast.Name)}
    read = {node.attr for node in fields if getattr(node.value, "id", "") not in ("self", "cls")}
    # _meta is Dask's own name for a collection's empty example.
    assert {name for name in read - defined if re.match("_[a-z]", name)} <= {"_meta"}
