"""`compress.export_onnx`, against the model itself and the integers in the file."""

import copy

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
import transformers as hf
from torch import nn

import torch_splitting as ts
from benchmarks.compress.architectures import TOKENS
from tests.compress.models import Wired, mlp, same
from torch_splitting import compress
from torch_splitting.compress._onnx import integers, writing

pytestmark = pytest.mark.filterwarnings("ignore:fewer samples reached", "ignore:some layers cannot lose")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.onnx"


def run(path, **inputs):
    session = onnxruntime.InferenceSession(path)
    return torch.from_numpy(session.run(None, {name: x.numpy() for name, x in inputs.items()})[0])


def error(found, expected):
    return float((found - expected.detach()).norm() / expected.detach().norm())


def sentences(count, length):
    mask = (torch.arange(length) < torch.randint(2, length + 1, (count, 1))).long()
    return {"input_ids": torch.randint(3, 50, (count, length)), "attention_mask": mask}


def stored(path):
    return {x.name: onnx.numpy_helper.to_array(x) for x in onnx.load(path).graph.initializer}


def test_a_shrunk_encoder_takes_any_batch_and_length_and_int8_makes_it_smaller(path):
    model = hf.BertModel(hf.BertConfig(**TOKENS, intermediate_size=512)).eval()
    compress.prune(model, [sentences(40, 9)], ts.GroupTopK(sparsity=0.5, scope="group"))
    model, other = compress.shrink(model, sentences(2, 9)), sentences(5, 14)
    report = compress.export_onnx(model, sentences(1, 6), path)
    assert report.dynamic == {"input_ids": [0, 1], "attention_mask": [0, 1]}
    assert [x.name for x in onnx.load(path).graph.output] == ["last_hidden_state", "pooler_output"]
    assert error(run(path, **other), model(**other)[0]) < 1e-5
    assert b"site-packages" not in path.read_bytes()
    assert compress.export_onnx(model, other, path, int8=True).size == path.stat().st_size < 0.7 * report.size
    assert 1e-5 < error(run(path, **other), model(**other)[0]) < 0.05


def test_a_language_model_runs_on_integers_with_its_tied_embeddings_stored_once(path):
    config = hf.LlamaConfig(**TOKENS, intermediate_size=48, tie_word_embeddings=True)
    model, other = hf.LlamaForCausalLM(config).eval().bfloat16(), sentences(1, 3)
    compress.quantize(model, [sentences(40, 9)], ts.Quantized(4, group_size=16), embeddings=True)
    before = copy.deepcopy(model)
    report = compress.export_onnx(torch.compile(model, backend="eager"), sentences(3, 6), path)
    same(model, before)
    assert model.config.use_cache
    assert sorted(set(report.kernels.values())) == ["GatherBlockQuantized and MatMulNBits", "MatMulNBits"]
    assert sum(x.nbytes for x in stored(path).values()) < 0.25 * 4 * sum(map(torch.numel, model.parameters()))
    assert error(run(path, **other), model.float()(**other).logits) < 0.03


def test_each_grid_gets_its_kernel_and_its_very_integers(path):
    grids = [
        (ts.Quantized(4), "MatMulNBits"),
        (ts.Quantized(1.58, group_size=None), "MatMulNBits"),
        (ts.Quantized(3, group_size=48, symmetric=True), "MatMulNBits"),
        (ts.Quantized(6, group_size=16), "MatMulNBits"),
        (ts.Quantized(8, group_size=None), "MatMulInteger"),
        (ts.Quantized(4, group_size=10), "floats"),
    ]
    layers = [nn.Linear(72, 72, bias=place % 2) for place in range(5)]
    model, x = nn.Sequential(hf.Conv1D(72, 64), *layers, nn.Linear(72, 50)), torch.randn(300, 64)
    for place, (grid, _) in enumerate(grids):
        compress.quantize(model, [x], grid, exclude=[str(other) for other in range(7) if other != place])
    with pytest.warns(UserWarning, match="5.weight will be stored as integers and run as floats"):
        report = compress.export_onnx(model, x[:2], path, int8=True)
    assert report.kernels == {f"{place}.weight": kernel for place, (_, kernel) in enumerate(grids)}
    assert error(run(path, input=x[:7]), model(x[:7])) < 0.03

    graph, tensors = onnx.load(path).graph, stored(path)
    assert [node.op_type for node in graph.node].count("MatMulInteger") == 2  # the last layer too
    packed, scales, zero_points = (
        tensors[name] for name in next(n for n in graph.node if n.domain).input[1:]
    )
    q, z = (
        np.stack([x & 15, x >> 4], -1).reshape(72, 2, -1).astype(np.float32) for x in (packed, zero_points)
    )
    np.testing.assert_array_equal(((q - z) * scales[..., None]).reshape(72, 64), model[0].weight.detach().T)


@pytest.mark.parametrize("bits", [3, 8])
def test_convolutions_are_stored_as_integers_and_give_the_same_outputs(bits, path):
    layers = nn.Conv2d(3, 32, 3), nn.BatchNorm2d(32), nn.ReLU(), nn.ConvTranspose2d(32, 34, 3, groups=2)
    model, x = nn.Sequential(*layers).eval(), torch.randn(8, 3, 6, 6)
    compress.quantize(model, [x], ts.Quantized(bits))
    with pytest.warns(UserWarning, match="run as floats"):
        report = compress.export_onnx(model, x, path)
    assert report.error < 1e-5
    assert max(x.size for x in stored(path).values() if x.dtype == np.float32) < 200


def test_a_large_model_gets_a_second_file(path, monkeypatch):
    monkeypatch.setattr(writing, "_LARGEST_FILE", 0)
    model, x = nn.Linear(100, 100), torch.randn(3, 5, 100)
    report = compress.export_onnx(model, x, path, int8=True)
    assert sorted(file.name for file in path.parent.iterdir()) == ["model.onnx", "model.onnx.data"]
    assert report.dynamic == {"input": [0, 1]}
    assert error(run(path, input=x[:1, :2]), model(x[:1, :2])) < 0.03


def test_a_fixed_batch_is_named(path):
    with pytest.warns(UserWarning, match="fixes the size of the batch"):
        compress.export_onnx(Wired(lambda m, x: m.layer(x.view(4, 6)), layer=mlp()), torch.randn(4, 6), path)


def in_python(model, x):
    return model.layer(x) * (2 if x.sum() > 0 else 1)


def otherwise_when_exported(model, x):
    return model.layer(x) + (x.shape[0] - 2) * torch.compiler.is_exporting()


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (in_python, "exporter cannot record"),
        (otherwise_when_exported, "off by .* on an input of another shape"),
    ],
)
def test_a_wrong_file_is_never_left(forward, message, path):
    path.write_text("the old one")
    with pytest.raises(ValueError, match=message):
        compress.export_onnx(Wired(forward, layer=mlp()), torch.randn(2, 6), path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["the old one"]


def test_wrong_integers_are_noticed(path, monkeypatch):
    model = nn.Linear(64, 64)
    model.weight.data = ts.Quantized(4).project(model.weight.data)
    monkeypatch.setattr(integers._packing, "packed", lambda x, top: x[::2] * 17)
    with pytest.raises(ValueError, match="off by"):
        compress.export_onnx(model, torch.randn(2, 64), path)
    assert not list(path.parent.iterdir())


def test_bad_calls_are_refused(path):
    x = torch.randn(2, 6)
    for arguments, message in [
        ((mlp(), x, path.parent), "must be a file"),
        ((mlp(), x, path / "deeper"), "folder that exists"),
        ((mlp(), (3,), path), "no tensor"),
        ((compress.SparseLinear(nn.Linear(6, 2)), x, path), "to_sparse"),
    ]:
        with pytest.raises(ValueError, match=message):
            compress.export_onnx(*arguments)
