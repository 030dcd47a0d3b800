"""Weights on a grid in the files of `compress.save`."""

import copy
import json
import random
import shutil
import warnings

import pytest
import safetensors.torch
import torch
from torch import nn

import torch_splitting as ts
from tests.compress.test_files import bits, forge, identity, refused
from tests.fixtures.compress.generate_packed import EXPECTED, PATH, fresh
from torch_splitting import compress


@pytest.fixture
def path(tmp_path):
    return shutil.copy(PATH, tmp_path / "model.safetensors")


def opened(path):
    with safetensors.safe_open(path, "pt") as file:
        return file.metadata(), {key: x.clone() for key, x in safetensors.torch.load_file(path).items()}


def rounded(prox, dtype=torch.float32, sparsity=0.0):
    """A layer on a grid, as a plain optimizer leaves it: with no note."""
    layer = nn.Linear(512, 128, bias=False)
    layer.weight.data = prox.project(ts.TopK(sparsity=sparsity).project(layer.weight.data)).to(dtype)
    return layer


def test_the_stored_file_of_format_2_loads_and_is_written_again_as_it_was(path):
    loaded = compress.load(fresh(), PATH)
    assert bits(loaded) == bits(torch.load(EXPECTED))
    assert loaded[4].weight is loaded[0].weight
    compress.save(loaded, path)
    assert opened(path)[0]["torch_splitting"] == "2"
    assert opened(path)[1].keys() == opened(PATH)[1].keys()


@pytest.mark.parametrize("width", [1.58, 2, 3, 4, 5, 8])
@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16, torch.float16], ids=str)
def test_a_weight_takes_its_bits_and_comes_back_whole(width, symmetric, dtype, path):
    layer = rounded(ts.Quantized(width, group_size=64, symmetric=symmetric), dtype)
    compress.save(layer, path)
    assert bits(compress.load(nn.Linear(512, 128, bias=False), path)) == bits(layer)
    assert path.stat().st_size < 512 * 128 * (width + 0.02 + (16 + width) / 64) / 8 + 800


def test_zeros_take_one_bit_in_a_plain_and_in_a_sparse_layer(path):
    layer = rounded(ts.Quantized(4, group_size=None), sparsity=0.9)
    for model in layer, compress.SparseLinear(layer):
        compress.save(model, path)
        assert bits(compress.load(nn.Linear(512, 128, bias=False), path)) == bits(layer)
        assert path.stat().st_size < 512 * 128 * 1.45 / 8 + 900


def test_the_parts_mean_what_the_manual_says():
    metadata, parts = opened(PATH)
    assert json.loads(metadata["model"])["tensors"]["0.weight"]["grid"]["group_size"] == 8

    def nibbles(name):
        return torch.stack([parts[name] & 15, parts[name] >> 4], 1).flatten().float()

    integers, zero_points = nibbles("0.weight:integers").view(11, 20), nibbles("0.weight:zero_points")[:33]
    group = torch.arange(11)[:, None] * 3 + torch.arange(20) // 8
    weight = parts["0.weight:scales"].float()[group] * (integers - zero_points[group])
    assert torch.equal(weight, torch.load(EXPECTED)["0.weight"])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_model_with_no_grid_is_written_in_format_1(dtype, path):
    model = nn.Sequential(*(nn.Linear(*sizes) for sizes in [(64, 64), (64, 64), (64, 64), (64, 64), (2, 2)]))
    nn.init.eye_(model[1].weight), nn.init.ones_(model[2].weight)
    model[3].weight.data = ts.TopK(sparsity=0.98).project(model[3].weight.data)
    compress.save(model.to(dtype), path)
    assert opened(path)[0]["torch_splitting"] == "1"


def test_a_weight_that_has_left_its_grid_is_named_and_stored_whole(path):
    model = copy.deepcopy(compress.load(fresh(), path))
    model[0].weight.data[3, 3] += 1e-6
    with pytest.warns(UserWarning, match="^0.weight left the grid .* stored unpacked"):
        compress.save(model, path)
    loaded = compress.load(fresh(), path)
    assert bits(loaded) == bits(model)
    with warnings.catch_warnings(action="error"):
        compress.save(loaded, path)


def test_damaged_bytes_are_refused_or_make_no_difference(path):
    whole, expected, rng = path.read_bytes(), bits(torch.load(EXPECTED)), random.Random(0)
    before = identity(model := fresh())
    for _ in range(300):
        data = bytearray(whole)
        data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        path.write_bytes(data[: rng.choice([len(data), len(data), rng.randrange(len(data))])])
        if not refused(model, before, path):
            assert bits(model) == expected
            before = identity(model := fresh())


def test_false_grids_and_parts_with_true_checksums_do_no_harm(path):
    (metadata, tensors), rng = opened(path), random.Random(0)
    junk = [None, -1, 0, 1, 2, 7, 10**30, 1.5, True, "", "int8", "float8_e5m2", [], [0, 0], [1, 0], [9], {}]
    changes = [
        lambda x: x[1:],
        lambda x: x[None],
        lambda x: x.double(),
        lambda x: x.to(torch.int16),
        lambda x: torch.full_like(x, 255),
        lambda x: torch.zeros_like(x),
        lambda x: torch.full_like(x, 3e38 if x.is_floating_point() else 1),
        lambda x: x.float() * torch.nan,
    ]
    before, count = identity(model := fresh()), 0
    for _ in range(500):
        description, parts = json.loads(metadata["model"]), dict(tensors)
        name = f"{rng.randrange(4)}.weight"
        entry, own = description["tensors"][name], [key for key in parts if key.startswith(name)]
        match rng.randrange(5):
            case 0:
                entry["grid"][rng.choice([*entry["grid"], "fade", "other"])] = rng.choice(junk)
            case 1:
                entry[rng.choice(["grid", "dtype"])] = rng.choice(junk)
            case 2:
                del entry[rng.choice(["grid", "dtype"])]
            case 3:
                parts[key] = rng.choice(changes)(parts[key := rng.choice(own)]).clone()
            case _:
                moved = parts.pop(rng.choice(own))
                parts |= rng.choice([{}, {f"{name}:{rng.choice(compress._format._PARTS)}": moved}])
        keys = [f"{name}:{part}" for part in compress._format._PARTS]
        entry["checksum"] = compress._format._checksum(parts[key] for key in keys if key in parts)
        forge(path, parts, metadata, description)
        if refused(model, before, path):
            count += 1
        else:
            assert [x.shape for x in model.parameters()] == [x.shape for x in fresh().parameters()]
            assert all(x.isfinite().all() for x in model.parameters())
            before = identity(model := fresh())
    assert count > 380
