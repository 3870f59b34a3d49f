"""Whatever was public in a release still is: names, slots, methods, arguments and defaults.

``python tests/test_public_interface.py`` records the interface, which is done at a release.
"""

import inspect
import json
from pathlib import Path

import pytest
from catalogue import NAMES, result

import cplm_py as cp

RELEASED = Path(__file__).with_name("released_interface.json")


def arguments(function):
    """Each argument as its name, its kind and its default."""
    return [
        f"{p.name} {p.kind.name} {'' if p.default is p.empty else repr(p.default)}".strip()
        for p in inspect.signature(function).parameters.values()
    ]


def describe(item):
    if not inspect.isclass(item):
        return {"arguments": arguments(item)}
    public = {name: getattr(cp, name) for name in cp.__all__}
    own = [base for base in item.__mro__ if base.__module__.startswith("cplm_py")]
    members = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    members = sorted(name for name in members if not name.startswith("_"))
    methods = [name for name in members if inspect.isfunction(getattr(item, name, None))]
    return {
        "bases": [name for name, x in public.items() if x in item.__mro__[1:]],
        "slots": [name for name in members if name not in methods],
        "methods": {name: arguments(getattr(item, name)) for name in methods},
    }


def check_arguments(released, now):
    """Old arguments keep their defaults and places, and new ones may be left out."""
    required = {x for x in released if len(x.split()) == 2}  # which may gain a default
    now = [bare if (bare := " ".join(x.split()[:2])) in required else x for x in now]
    assert set(released) <= set(now)
    positional = [x for x in released if "POSITIONAL" in x]
    assert now[: len(positional)] == positional
    assert all(len(x.split()) > 2 or "VAR_" in x for x in set(now) - set(released))


INTERFACE = json.loads(RELEASED.read_text()) if RELEASED.exists() else {"names": {}}


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_a_released_name_is_unchanged(name):
    assert name in cp.__all__
    released = INTERFACE["names"][name]
    now = describe(getattr(cp, name))
    if "arguments" in released:
        check_arguments(released["arguments"], now["arguments"])
        return
    assert set(released["bases"]) <= set(now["bases"])
    assert set(released["slots"]) <= set(now["slots"])
    for method, given in released["methods"].items():
        check_arguments(given, now["methods"][method])


@pytest.mark.parametrize("name", INTERFACE["slots"])
def test_names_lists_the_released_slots_in_order(name):
    released = INTERFACE["slots"][name]
    assert [slot for slot in cp.names(result(name)) if slot in released] == released


if __name__ == "__main__":
    found = {
        "names": {name: describe(getattr(cp, name)) for name in cp.__all__},
        "slots": {name: cp.names(result(name)) for name in NAMES},
    }
    groups = (
        f'"{group}": {{\n' + ",\n".join(f'"{k}": {json.dumps(x)}' for k, x in items.items()) + "\n}"
        for group, items in found.items()
    )
    RELEASED.write_text("{" + ",\n".join(groups) + "}\n")
