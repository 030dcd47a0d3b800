import copy
import pickle

import onnxruntime
import pytest
import torch
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.utils import parametrizations, prune
from torch.testing import assert_close
from transformers.pytorch_utils import Conv1D

import torch_splitting as ts
from benchmarks.compress.architectures import outputs
from tests.compress.models import Wired, build, with_zeros
from torch_splitting import _native, compress
from torch_splitting.compress import SparseLinear, swapping

LAYERS = {
    "linear": (lambda: nn.Linear(20, 7), [(20,), (3, 20), (2, 40, 20), (0, 20)]),
    "no bias": (lambda: nn.Linear(20, 7, bias=False), [(1, 20)]),
    "Conv1D": (lambda: Conv1D(7, 20), [(2, 5, 20)]),
    "1-D": (lambda: nn.Conv1d(20, 7, 1, padding="same"), [(2, 20, 9), (20, 1)]),
    "2-D": (
        lambda: nn.Conv2d(20, 7, 1, stride=(2, 1)),
        [(2, 20, 7, 9), (20, 3, 3), (3, 20, 1, 1), (0, 20, 2, 2)],
    ),
    "3-D": (lambda: nn.Conv3d(20, 7, 1), [(2, 20, 2, 3, 2)]),
}


@pytest.fixture(params=["as built", "CSR"])
def back_end(request, monkeypatch):
    if request.param == "CSR":
        monkeypatch.setattr(_native, "why_inactive", lambda device_type: "it is switched off")


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16, torch.float16], ids=str)
def test_a_sparse_layer_gives_the_dense_ones_outputs(back_end, kind, dtype):
    dense = with_zeros(LAYERS[kind][0](), 0.7).to(dtype)
    layer, tolerance = SparseLinear(dense), 8 * torch.finfo(dtype).eps
    for shape in LAYERS[kind][1]:
        x = torch.randn(shape, dtype=dtype)
        others = [x.contiguous(memory_format=torch.channels_last)] if x.dim() == 4 else []
        for each in (x, torch.randn(*shape, 2, dtype=dtype)[..., 0], *others):
            with torch.no_grad():
                assert_close(layer(each), dense(each), rtol=tolerance, atol=tolerance)
    assert_close(layer.state_dict(), dense.state_dict(), rtol=0, atol=0)


def test_a_gradient_gets_a_clear_error_and_the_output_can_be_changed_in_place():
    model = nn.Sequential(SparseLinear(nn.Conv1d(4, 3, 1)), nn.ReLU(inplace=True))
    with pytest.raises(RuntimeError, match="for inference and has no gradient"):
        model(torch.randn(2, 4, 5)).sum().backward()


@torch.no_grad()
def test_it_follows_casts_copies_and_loads_and_names_a_wrong_input(back_end):
    first, second, x = with_zeros(nn.Linear(20, 7)), with_zeros(nn.Linear(20, 7), 0.5), torch.randn(3, 20)
    layer = SparseLinear(first)
    assert_close(layer(x), first(x))
    for twin in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        assert_close(twin.double()(x.double()).float(), first(x))
    layer.load_state_dict(second.state_dict())
    assert_close(layer(x), second(x))
    with torch.autocast("cpu"):
        assert_close(layer(x.bfloat16()), second(x), rtol=0.02, atol=0.02)
    with pytest.raises(RuntimeError, match="size mismatch for weight"):
        layer.load_state_dict(nn.Linear(21, 7).state_dict())
    with pytest.raises(RuntimeError, match=r"in_features=20.*shape \(3, 21\)"):
        layer(torch.randn(3, 21))
    with pytest.raises(RuntimeError, match=r"holds torch\.float32, and got an input of torch\.float64"):
        layer(x.double())
    with pytest.raises(RuntimeError, match="cannot be changed in place"):
        layer.weight.zero_()


@torch.no_grad()
@pytest.mark.filterwarnings("ignore")
def test_tracers_and_the_compiler_get_the_right_outputs():
    dense, x = with_zeros(nn.Sequential(nn.Linear(20, 7), nn.ReLU())), torch.randn(3, 20)
    fast = compress.to_sparse(dense, x, min_sparsity=0.5)
    for made in (
        torch.jit.trace(fast, x),
        torch.export.export(fast, (x,)).module(),
        torch.compile(fast, backend="eager"),
    ):
        assert_close(made(-x), dense(-x))


@pytest.mark.parametrize(
    ("name", "count"), [("MobileNetV2", 35), ("ViT", 13), ("BERT", 14), ("GPT-2", 8), ("Llama", 15)]
)
@torch.no_grad()
def test_a_real_architecture_is_swapped_and_the_original_stays(name, count):
    model, batch = build(name)
    before = copy.deepcopy(with_zeros(model, 0.6).state_dict())
    fast = compress.to_sparse(model, batch, min_sparsity=0.5)
    assert sum(isinstance(m, SparseLinear) for m in fast.modules()) == len(fast.swap_report.swapped) == count
    assert_close(outputs(fast, batch), outputs(model, batch), rtol=1e-5, atol=1e-5)
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert (
        compress.to_sparse(model, batch, layers=fast.swap_report.swapped).swap_report.swapped
        == fast.swap_report.swapped
    )


@pytest.mark.parametrize(
    "layers", [["layers.0.linear1"], ["layers.0.self_attn.out_proj"], ["layers.0.self_attn.k_proj"]]
)
@torch.no_grad()
@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_torchs_transformer_calls_its_sparse_layers_and_never_makes_them_dense(layers, monkeypatch):
    model = with_zeros(nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 1), 0.5)
    x, padding = torch.randn(2, 5, 8), torch.arange(5) >= torch.tensor([[5], [3]])
    fast = compress.to_sparse(model, x, layers=layers)
    fast(x)
    monkeypatch.setattr(SparseLinear, "dense_weight", None)
    assert_close(*(m(x, src_key_padding_mask=padding)[~padding] for m in (fast, model)))


def test_code_that_reads_a_weight_still_works_and_each_layer_gets_its_reason(capsys):
    def forward(m, x):
        x = (
            m.read(x.to(m.read.weight.dtype))
            + x @ m.read.weight.T
            + nn.functional.linear(x, m.uncalled.weight)
        )
        return m.hooked(m.normed(m.masked(m.twin(m.tied(m.full(x))))))

    parts = {
        name: nn.Linear(6, 6) for name in ("read", "uncalled", "tied", "twin", "masked", "normed", "hooked")
    }
    model = with_zeros(Wired(forward, **parts, wide=nn.Conv1d(6, 6, 3)), 0.6)
    model.twin.weight, model.full = model.tied.weight, nn.Linear(6, 6)
    model.normed.weight.data[:, 0] = 1
    prune.l1_unstructured(model.masked, "weight", 0.8), parametrizations.weight_norm(model.normed)
    model.hooked.register_forward_hook(lambda module, args, output: 2 * output)
    fast = compress.to_sparse(model, x := torch.randn(3, 6), min_sparsity=0.4)
    assert_close(fast(x), model(x))
    assert {name: swap.kept_because for name, swap in fast.swap_report.layers.items()} == {
        **dict.fromkeys(["read", "masked", "normed"]),
        **dict.fromkeys(["tied", "twin"], "shares its weight"),
        **{"uncalled": "was not called", "hooked": "has hooks", "full": "has too few zeros"},
        "wide": "is no plain 1 × 1 convolution",
    }
    assert capsys.readouterr().out.startswith(
        "to_sparse swapped 3 of 9 layers. 1 stays dense (was not called)."
    )
    assert "dense: has hooks |" in str(fast.swap_report)


def test_only_what_measures_quicker_is_swapped(monkeypatch):
    model, x = with_zeros(nn.Sequential(nn.Linear(6, 9), nn.Linear(9, 4))), torch.randn(2, 6)
    assert swapping._speedup(model[0], SparseLinear(model[0]), [x]) > 0
    monkeypatch.setattr(swapping, "_speedup", lambda dense, sparse, inputs: inputs[0].shape[1] / 6)
    assert list(compress.to_sparse(model, x).swap_report.layers.values()) == [
        (pytest.approx(49 / 54), 1.0, "is no quicker when sparse"),
        (pytest.approx(32 / 36), 1.5, None),
    ]
    with pytest.warns(UserWarning, match="swapped 0 of 1 layers"):
        compress.to_sparse(model[0], x)
    with pytest.raises(ValueError, match="layers: '2' is no layer of the model"):
        compress.to_sparse(model, x, layers=["2"])


EDITS = {
    "weight.data.mul_": lambda layer: layer.weight.data.mul_(2),
    "a row of the weight": lambda layer: layer.weight[0].zero_(),
    "weight.data =": lambda layer: setattr(layer.weight, "data", torch.ones(4, 8)),
    "a new weight": lambda layer: setattr(layer, "weight", nn.Parameter(torch.ones(4, 8))),
    "init": lambda layer: nn.init.ones_(layer.weight),
    "through NumPy": lambda layer: layer.weight.detach().numpy().fill(1),
    "a new bias": lambda layer: setattr(layer, "bias", nn.Parameter(torch.ones(4))),
    "no bias": lambda layer: setattr(layer, "bias", None),
    "bias.data.add_": lambda layer: layer.bias.data.add_(1),
}


@pytest.mark.parametrize("edit", EDITS)
@torch.no_grad()
def test_an_edit_does_what_it_does_to_the_dense_layer_or_is_refused(edit):
    dense, x = nn.Linear(8, 4), torch.randn(3, 8)
    layer = compress.SparseLinear(dense)
    layer(x)
    try:
        EDITS[edit](layer)
    except (AttributeError, KeyError, RuntimeError, ValueError):
        assert "bias" not in edit
    else:
        EDITS[edit](dense)
    assert_close(layer(x), dense(x))


@torch.no_grad()
def test_make_fx_and_onnx_record_the_dense_product():
    model = with_zeros(nn.Sequential(nn.Conv2d(3, 8, 1), nn.Flatten(), nn.Linear(32, 6)), 0.7)
    x, other = torch.randn(2, 5, 3, 2, 2)
    fast = compress.to_sparse(model, x, min_sparsity=0.5)
    assert_close(make_fx(fast)(x)(other), model(other))
    program = torch.onnx.export(fast, (x,), verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    (found,) = session.run(None, {session.get_inputs()[0].name: other.numpy()})
    assert_close(torch.from_numpy(found), model(other))


def test_the_report_counts_the_weights_of_sparse_layers():
    model, x = with_zeros(nn.Sequential(nn.Linear(20, 50), nn.ReLU(), nn.Linear(50, 2))), torch.randn(3, 20)
    fast = compress.to_sparse(model, x, layers=["0"])
    found, expected = (ts.sparsity_report(each).total for each in (fast, model))
    assert (found.parameters, found.nonzero, found.sparsity) == (expected.parameters, expected.nonzero, 0.9)
