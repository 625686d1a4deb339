"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.released.interface import describe

RELEASED = json.loads(Path(__file__).with_name("interface_0_1.json").read_text("utf-8"))
TODAY = describe()


def positional(parameters):
    return [p.split(":")[0] for p in parameters if "positional" in p.split(":")[1]]


def breaks(old, new):
    """The ways in which a call that suited `old` could fail or change under `new`."""
    before, after = ({p.split(":")[0]: p.split(":", 2)[2] for p in own} for own in (old, new))
    found = [f"{name} is gone" for name in before if name not in after]
    found += [
        f"{name} has another default"
        for name, default in after.items()
        if before.get(name, "required") not in ("required", default)
    ]
    found += [f"{n} is new and required" for n in after.keys() - before if after[n] == "required"]
    if positional(new)[: len(positional(old))] != positional(old):
        found.append("the order has changed")
    return found


def test_every_released_name_and_parameter_remains():
    assert not RELEASED["signatures"].keys() - TODAY["signatures"].keys()
    problems = {
        name: breaks(old, TODAY["signatures"][name])
        for name, old in RELEASED["signatures"].items()
        if old is not None
    }
    assert not {name: found for name, found in problems.items() if found}


def test_a_released_subclass_needs_no_new_method():
    for name, old in RELEASED["abstract"].items():
        assert set(TODAY["abstract"][name]) <= set(old), name


@pytest.mark.parametrize(
    "new",
    [
        ["a:positional_or_keyword:required"],
        ["a:positional_or_keyword:required", "b:keyword_only:2"],
        ["a:keyword_only:required", "b:keyword_only:1"],
        ["a:positional_or_keyword:required", "b:keyword_only:1", "c:keyword_only:required"],
    ],
)
def test_the_check_sees_each_kind_of_break(new):
    assert breaks(["a:positional_or_keyword:required", "b:keyword_only:1"], new)
