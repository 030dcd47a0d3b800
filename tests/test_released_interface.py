"""Programs keep working: every released name, import path, argument and default is still there."""

import dataclasses
import importlib
import json

import pytest

import torch_splitting as ts
from tests.fixtures.interface.generate import FOLDER, arguments

RELEASED = [json.loads(line) for path in FOLDER.glob("*.jsonl") for line in path.read_text().splitlines()]


def breaks(released, current):
    """What stops a call that was valid. New arguments with defaults, and new defaults, stop none."""

    def without_new_default(argument):
        bare = argument.partition("=")[0]
        return bare if bare in released else argument

    def positional(signature):
        return [argument for argument in signature if argument.startswith("positional")]

    current = list(map(without_new_default, current))
    faults = [f"lost: {argument}" for argument in released if argument not in current]
    new = [argument for argument in current if argument not in released and not argument.startswith("var_")]
    faults += [f"now required: {argument}" for argument in new if "=" not in argument]
    in_place = positional(current)[: len(positional(released))] == positional(released)
    return faults or ([] if in_place else ["reordered"])


@pytest.mark.parametrize("entry", RELEASED, ids=lambda entry: entry["name"])
def test_a_released_name_takes_the_same_calls(entry):
    (value,) = {getattr(importlib.import_module(path), entry["name"]) for path in entry["from"]}
    assert breaks(entry["arguments"], arguments(value)) == []
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    for name, released in entry["members"].items():
        assert name in fields or hasattr(value, name), name
        if released is not None:
            assert breaks(released, arguments(getattr(value, name))) == [], name


def test_star_imports_give_every_released_name():
    for path in {path for entry in RELEASED for path in entry["from"]}:
        found = {}
        exec(f"from {path} import *", found)
        expected = {entry["name"] for entry in RELEASED if path in entry["from"]}
        if path == "torch_splitting":
            expected |= {"estimators", "monitor", "optim", "prox", "sparsity"}
        assert expected - found.keys() == set()
    assert isinstance(ts.__version__, str)


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        (lambda a, b=1, *, c=2, d=3: None, False),
        (lambda a=0, b=1, d=3, *, c=2, **more: None, False),
        (lambda a, b=1: None, True),
        (lambda a, b=5, *, c=2: None, True),
        (lambda a, d=3, b=1, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b=1, *, c=2, d: None, True),
        (lambda x, b=1, *, c=2: None, True),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(changed, broken):
    assert bool(breaks(arguments(lambda a, b=1, *, c=2: None), arguments(changed))) == broken
