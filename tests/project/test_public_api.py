"""Programs must keep working, so the public interface is pinned.

After adding to it, run ``python -m tests.project.test_public_api``. The diff of the list may show
only additions, and defaults that leave programs working.
"""

import inspect
from dataclasses import fields, is_dataclass

import pytest

import crm_xp
from tests.helpers import ROOT

PINNED = ROOT / "tests" / "public_api.txt"
MODULES = [crm_xp, crm_xp.datasets, crm_xp.distributed, crm_xp.plot]


def signature(function):
    found = inspect.signature(function)
    bare = [part.replace(annotation=part.empty) for part in found.parameters.values()]
    return str(inspect.Signature(bare))


def members(kind):
    """What a class of the library offers, leaving out what scikit-learn adds."""
    found = {field.name: None for field in fields(kind)} if is_dataclass(kind) else {}
    options = set(found) if hasattr(kind, "get_params") else set()  # The signature pins these.
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("crm_xp"):
            found |= {name: getattr(kind, name) for name in vars(base)}
    ours = {name for name in found if not name.startswith("_") and not name.endswith("_request")}
    return {name: found[name] for name in sorted(ours - options)}


def public_objects():
    for module in MODULES:
        for name in module.__all__:
            if not inspect.ismodule(getattr(module, name)):
                yield f"{module.__name__}.{name}", getattr(module, name)


def describe():
    for name, thing in public_objects():
        if not inspect.isclass(thing):
            yield name + signature(thing)
            continue
        constructed = name.endswith(("Regressor", "Classifier", "Cleaner", "Backend"))
        yield name + (signature(thing) if constructed else "")
        for base in thing.__mro__[1:-1]:
            if base.__name__ in crm_xp.__all__ or base.__module__ == "builtins":
                yield f"{name} is a {base.__name__}"
        for member, value in members(thing).items():
            yield f"{name}.{member}" + (signature(value) if callable(value) else "")


def test_the_public_names_and_signatures_are_as_pinned():
    assert list(describe()) == PINNED.read_text().splitlines()


@pytest.mark.parametrize(
    ("name", "thing"), list(public_objects()), ids=lambda x: x if isinstance(x, str) else ""
)
def test_everything_public_is_documented(name, thing):
    assert thing.__doc__
    assert inspect.isclass(thing) or ">>>" in thing.__doc__


if __name__ == "__main__":
    PINNED.write_text("\n".join(describe()) + "\n")
