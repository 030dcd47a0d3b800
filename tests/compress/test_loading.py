"""`load` is never silently wrong, and `save` takes whatever a model and a file system have."""

import os
import stat

import accelerate
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from benchmarks.compress.architectures import outputs
from tests.compress.models import Wired, build, mlp, same
from torch_splitting import compress
from torch_splitting.compress import _format


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.safetensors"


def with_gains(size=8):
    model = Wired(
        lambda m, x: m.second(m.first(x) * m.gains), first=nn.Linear(4, size), second=nn.Linear(size, 3)
    )
    model.register_buffer("gains", torch.arange(1.0, size + 1), persistent=False)
    return model


@pytest.mark.parametrize("size", [8, 40_000], ids=["small", "large"])
def test_a_cut_buffer_outside_the_state_dict_comes_back(size, path):
    model, x = with_gains(size), torch.randn(5, 4)
    model.second.weight.data[:, 1::2] = 0
    compress.save(small := compress.shrink(model, x), path)
    loaded = compress.load(with_gains(size), path)
    assert torch.equal(loaded.gains, model.gains[::2])
    assert torch.equal(loaded(x), small(x))


@pytest.mark.parametrize("name", ["BERT", "Llama"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_fresh_model_of_any_dtype_and_device_gives_the_saved_outputs(name, dtype, device, path):
    model, batch = build(name)
    compress.save(model.to(dtype).eval(), path)
    with torch.device(device):
        fresh = type(model)(model.config)
    assert torch.equal(outputs(compress.load(fresh, path).eval(), batch), outputs(model, batch))


def test_a_large_buffer_that_the_file_lacks_is_checked(path):
    compress.save(with_gains(40_000), path)
    with torch.device("meta"):
        empty = with_gains(40_000)
    with pytest.raises(ValueError, match="no values for gains"):
        compress.load(empty, path)
    other = with_gains(40_000)
    other.gains[7] = 0
    with pytest.warns(UserWarning, match="gains: it differs"):
        compress.load(other, path)


def test_an_offloaded_model_is_saved_whole_and_refused_as_a_fresh_one(tmp_path, path):
    model, x = mlp(), torch.randn(5, 6)
    expected = model(x)
    places = {"0": "cpu", "1": "cpu", "2": "disk", "3": "cpu", "4": "cpu"}
    model = accelerate.dispatch_model(model, places, offload_dir=tmp_path)
    compress.save(model, path)
    assert torch.equal(compress.load(mlp(), path)(x), expected)
    with pytest.raises(ValueError, match=r"before accelerate offloads it, as it has 2\.weight"):
        compress.load(model, path)


def test_a_file_does_not_care_which_model_was_compiled(path):
    def compiled(model):
        model[2] = torch.compile(model[2], backend="eager")
        return torch.compile(model, backend="eager")

    model, x = mlp(), torch.randn(5, 6)
    model[2].weight.data[:, :4] = 0
    expected = model(x)
    compress.save(compress.shrink(compiled(model), x), path)
    for fresh in mlp(), compiled(mlp()):
        assert_close(compress.load(fresh, path)(x), expected)


def test_a_lack_of_memory_is_not_called_corruption(path, monkeypatch):
    def allocate(*parts):
        return torch.empty(2**60, dtype=torch.uint8)

    model = nn.Linear(64, 64)
    model.weight.data[:, 4:] = 0
    compress.save(model, path)
    monkeypatch.setattr(_format, "_decoded", allocate)
    with pytest.raises(MemoryError):
        compress.load(model, path)


@pytest.mark.parametrize("name", ["x" * 255, "模" * 85, "two words", ".hidden"], ids=lambda name: name[:9])
def test_any_name_that_the_file_system_takes_is_saved(name, tmp_path):
    compress.save(model := mlp(), tmp_path / name)
    same(compress.load(mlp(), tmp_path / name), model)
    assert os.listdir(tmp_path) == [name]


@pytest.mark.parametrize(
    "dtype", [torch.complex128, torch.complex64, torch.uint16, torch.float8_e4m3fn], ids=str
)
def test_any_dtype_keeps_its_bits(dtype, path):
    def holder():
        model = nn.Linear(2, 2)
        model.register_buffer(
            "odd", torch.randint(100, (3, 2 * dtype.itemsize), dtype=torch.uint8).view(dtype)
        )
        return model

    compress.save(model := holder(), path)
    assert torch.equal(compress.load(holder(), path).odd.view(torch.uint8), model.odd.view(torch.uint8))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_only_a_regular_file_is_replaced_and_its_folder_is_synced(tmp_path, path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(OSError, match="no regular file"):
        compress.save(mlp(), pipe)
    assert pipe.is_fifo()

    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(stat.S_ISDIR(os.fstat(file).st_mode)))
    (link := tmp_path / "link").symlink_to(path)
    compress.save(mlp(), link)
    assert link.is_symlink()
    assert synced == [False, True]
