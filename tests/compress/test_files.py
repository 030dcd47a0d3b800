import copy
import json
import random
import shutil
import zlib

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.testing import assert_close

from benchmarks.compress.architectures import outputs
from tests.compress.models import build, train, with_dead_channels, with_zeros
from tests.fixtures.compress.generate import FOLDER, TOKENS, fresh, optimizer_of
from torch_splitting import compress

pytestmark = pytest.mark.filterwarnings("ignore:some layers cannot")


def bits(state):
    state = state.state_dict() if isinstance(state, nn.Module) else state
    return {
        k: (x.dtype, x.shape, x.contiguous().flatten().view(torch.uint8).numpy().tobytes())
        for k, x in state.items()
    }


def identity(model):
    return repr(model), bits(model), list(map(id, (*model.modules(), *model.parameters())))


@pytest.fixture
def path(tmp_path):
    return shutil.copy(FOLDER / "model.v1.safetensors", tmp_path / "model.safetensors")


@pytest.mark.parametrize("name", ["EfficientNet", "U-Net", "ViT", "GPT-2", "Llama"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@torch.no_grad()
def test_plain_shrunk_and_swapped_models_come_back_to_the_bit(name, dtype, path):
    model, batch = build(name)
    with torch.enable_grad():
        with_dead_channels(model, batch).to(dtype)
    batch = batch.to(dtype) if isinstance(batch, torch.Tensor) else batch
    small = compress.shrink(model, batch)
    for saved in (
        model,
        small,
        compress.to_sparse(with_zeros(copy.deepcopy(small)), batch, min_sparsity=0.5),
    ):
        compress.save(saved, path)
        loaded = compress.load(build(name)[0], path).eval()
        assert (repr(loaded), bits(loaded)) == (repr(saved), bits(saved))
        assert len(list(loaded.parameters())) == len(list(saved.parameters()))  # the ties
        assert torch.equal(outputs(loaded, batch), outputs(saved, batch))
        compress.save(loaded, again := path.with_name("again"))
        assert bits(compress.load(build(name)[0], again)) == bits(saved)


def test_the_stored_files_of_format_1_load():
    model, expected = (
        compress.load(fresh(), FOLDER / "model.v1.safetensors"),
        torch.load(FOLDER / "expected.v1.pt"),
    )
    assert bits(model) == bits(expected["state"])
    assert_close(model(TOKENS), expected["outputs"])
    assert model[2].weight is model[0].weight

    model, stored = fresh(), torch.load(FOLDER / "channels.v1.pt")
    model.load_state_dict(stored["model"])
    (optimizer := optimizer_of(model)).load_state_dict(stored["optimizer"])
    train(model, TOKENS, optimizer, 4)
    small = compress.shrink(model, TOKENS)
    assert (small[1].self_attn.num_heads, small[1].linear1.out_features) == (2, 32)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16], ids=str)
def test_odd_values_and_odd_tensors_keep_their_bits(dtype, path):
    def make():
        model = nn.Sequential(nn.Linear(99, 31), nn.LSTM(31, 4), nn.BatchNorm1d(4))
        for name, x in {
            "empty": torch.ones(0, 3),
            "flags": torch.rand(9) > 0.5,
            "z": torch.randn(3) * 1j,
        }.items():
            model.register_buffer(name, x)
        return model

    model = make()
    model[0].to(dtype).weight.data *= torch.rand(31, 99) < 0.1  # half of the zeros are −0
    model[0].weight.data[0, :3] = torch.tensor([torch.nan, -torch.inf, torch.finfo(dtype).tiny / 4])
    compress.save(model, path)
    assert "0.weight:signs" in safetensors.torch.load_file(path)
    assert bits(loaded := compress.load(make(), path)) == bits(model)
    assert torch.equal(loaded[1](x := torch.randn(2, 31))[0], model[1](x)[0])
    with torch.device("meta"):
        empty = make()
    assert bits(compress.load(empty, path)) == bits(model)


def test_weights_at_90_percent_take_seven_times_less_room(path):
    compress.save(model := with_zeros(nn.Linear(768, 768, bias=False)), path)
    assert 7.5 < model.weight.nbytes / path.stat().st_size < 7.7


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(28, "No space left on device")], ids=repr)
def test_a_failed_save_leaves_the_old_file_and_nothing_else(path, monkeypatch, error):
    def interrupted(tensors, target, metadata):
        target.write_bytes(b"half")
        raise error

    before = path.read_bytes()
    monkeypatch.setattr(safetensors.torch, "save_file", interrupted)
    with pytest.raises(type(error)):
        compress.save(fresh(), path)
    assert (list(path.parent.iterdir()), path.read_bytes()) == ([path], before)


def test_a_missing_file_or_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        compress.load(fresh(), tmp_path / "absent")
    with pytest.raises(FileNotFoundError, match="absent/model could not be written"):
        compress.save(fresh(), tmp_path / "absent" / "model")


def changed(place, module):
    model = fresh()
    model[place] = module
    return model


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: changed(2, nn.Linear(16, 13)), "2.weight cannot be tied to 0.weight"),
        (lambda: changed(0, nn.Embedding(13, 16)), r"0.weight has shape \[12, 16\] there, and \[13, 16\]"),
        (lambda: changed(2, nn.Linear(16, 12, bias=False)), "the model lacks 2.bias"),
        (lambda: fresh().append(nn.LayerNorm(12)), "the file lacks 3.bias, 3.weight"),
        (
            lambda: changed(1, nn.TransformerEncoderLayer(16, 4, 128)),
            "1.linear1.out_features was 64 .* and is 128",
        ),
        (lambda: changed(1, nn.TransformerEncoderLayer(16, 2, 64)), "num_heads was 4 .* and is 2"),
        (lambda: changed(1, nn.Identity()), "has no module '1.self_attn'"),
        (lambda: compress.load(fresh(), FOLDER / "model.v1.safetensors"), "needs a fresh model"),
    ],
)
def test_a_file_for_another_model_is_refused_by_name(path, make, message):
    before = identity(model := make())
    with pytest.raises(ValueError, match=f"model.safetensors .*{message}"):
        compress.load(model, path)
    assert identity(model) == before


def test_other_files_are_refused(path):
    for metadata, message in (
        (None, "not written by compress.save"),
        ({"torch_splitting": "3"}, "format version 3"),
    ):
        safetensors.torch.save_file({"x": torch.ones(1)}, path, metadata)
        with pytest.raises(ValueError, match=message):
            compress.load(fresh(), path)
    torch.save(fresh().state_dict(), path)
    with pytest.raises(ValueError, match="no safetensors file"):
        compress.load(fresh(), path)


def forge(path, parts, metadata, description):
    """Write a file with another description, whose checksum fits it."""
    text = json.dumps(description)
    safetensors.torch.save_file(
        parts, path, metadata | {"model": text, "checksum": str(zlib.crc32(text.encode()))}
    )


def refused(model, before, path):
    """Whether a load was refused, in which case it must have named the file and left the model alone."""
    try:
        compress.load(model, path)
    except ValueError as error:
        return (str(error).startswith(str(path)) and identity(model) == before) or pytest.fail(str(error))
    return False


def test_damaged_bytes_are_refused_or_make_no_difference(path):
    whole, expected, rng = path.read_bytes(), bits(compress.load(fresh(), path)), random.Random(0)
    before = identity(model := fresh())
    for _ in range(400):
        data, place = bytearray(whole), rng.randrange(rng.choice([8, 6000, len(whole)]))
        match rng.randrange(4):
            case 0:
                del data[place:]
            case 1:
                data[place] ^= 1 << rng.randrange(8)
            case 2:
                data[place : place + rng.randrange(9)] = rng.randbytes(rng.randrange(9))
            case _:
                data[place] = rng.choice(b"0123456789")
        path.write_bytes(data)
        if not refused(model, before, path):
            assert bits(model) == expected
            before = identity(model := fresh())


def test_a_false_description_with_a_true_checksum_does_no_harm(path):
    def places(node):
        for key in list(node) if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key]) if isinstance(node[key], dict | list) else ()

    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
    tensors, rng = {key: x.clone() for key, x in safetensors.torch.load_file(path).items()}, random.Random(0)
    junk = [
        None,
        -1,
        0,
        3,
        2**62,
        1.5,
        True,
        "",
        "1",
        "0.weight",
        "forward",
        [],
        [2**40, 2**40],
        {},
        {"training": [1, 0]},
    ]
    before, count = identity(model := fresh()), 0
    for _ in range(400):
        description, parts = json.loads(metadata["model"]), dict(tensors)
        node, key = rng.choice(list(places(description)))
        if rng.random() < 0.3:  # a part that does not fit its mask, under the checksum of the new parts
            name = rng.choice([key for key in parts if ":" in key])
            parts[name] = rng.choice(
                [parts[name][1:], parts[name].double(), torch.full_like(parts[name], 255)]
            ).clone()
            stem = name.split(":")[0]
            own = [
                parts[f"{stem}:{part}"] for part in ("mask", "values", "signs") if f"{stem}:{part}" in parts
            ]
            description["tensors"][stem]["checksum"] = compress._format._checksum(own)
        elif rng.random() < 0.8:
            node[key] = rng.choice(junk)
        else:
            del node[key]
        forge(path, parts, metadata, description)
        if refused(model, before, path):
            count += 1
        else:
            assert sum(x.numel() for x in model.state_dict().values()) <= sum(
                x.numel() for x in fresh().state_dict().values()
            )
            before = identity(model := fresh())
    assert count > 300
