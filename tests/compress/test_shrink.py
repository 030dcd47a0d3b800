import copy
import itertools
import pickle

import onnxruntime
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_splitting as ts
from benchmarks.compress.architectures import BUILDERS, outputs
from tests.compress.models import Wired, build, train, with_dead_channels
from tests.sparsity.test_architectures import dense_work
from torch_splitting import compress
from torch_splitting._core.inputs import as_arguments

# The most that may remain of the multiply-adds. A transformer keeps its width, and so half of its work.
SHARES = dict.fromkeys(BUILDERS, 0.4) | {
    "ResNet-18": 0.3,
    "ViT": 0.64,
    "BERT": 0.51,
    "GPT-2": 0.54,
    "Llama": 0.55,
}


@pytest.mark.parametrize("name", BUILDERS)
@pytest.mark.filterwarnings("error::UserWarning", "ignore:TF32")
def test_a_real_architecture_shrinks_exactly_and_trains_on(name):
    model, batch = build(name)
    before = copy.deepcopy(with_dead_channels(model, batch).state_dict())
    small = compress.shrink(model, batch)
    assert_close(outputs(small, batch), outputs(model, batch), rtol=1e-5, atol=1e-5)
    other = (
        batch[:1].double() + 0.1
        if isinstance(batch, torch.Tensor)
        else {"input_ids": torch.randint(50, (2, 9))}
    )
    assert_close(*(outputs(copy.deepcopy(m).double(), other) for m in (small, model)))

    total = ts.sparsity_report(model, batch).total
    assert total.remaining == sum(x.numel() for x in small.parameters())
    assert total.remaining_multiply_adds == dense_work(small, batch) <= SHARES[name] * total.multiply_adds
    first = copy.deepcopy(small)
    train(small, batch, torch.optim.SGD(small.parameters(), 0.01), 1)
    assert all(x.grad is not None for x in small.parameters())
    assert not torch.equal(outputs(small.eval(), batch), outputs(first.eval(), batch))
    assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("name", ["ResNet-18", "EfficientNet", "U-Net", "ViT", "BERT", "GPT-2", "Llama"])
def test_the_small_model_exports_and_onnx_runtime_agrees(name, tmp_path):
    model, batch = build(name)
    small, (args, kwargs) = compress.shrink(with_dead_channels(model, batch), batch), as_arguments(batch)
    program, expected = torch.export.export(small, args, kwargs), outputs(model, batch).detach()
    assert_close(outputs(program.module(), batch), expected, rtol=1e-5, atol=1e-5)
    torch.onnx.export(program, f=tmp_path / "model.onnx", verbose=False, optimize=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    feed = {
        spec.name: x.numpy() for spec, x in zip(session.get_inputs(), (*args, *kwargs.values()), strict=True)
    }
    assert_close(torch.from_numpy(session.run(None, feed)[0]), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ["GPT-2", "Llama"])
def test_a_shrunk_language_model_generates_the_same_text_from_its_cache(name):
    model, batch = build(name)
    model.config.use_cache = True
    small = compress.shrink(with_dead_channels(model, batch), batch)
    options = {"max_new_tokens": 6, "do_sample": False, "pad_token_id": 0, "use_cache": True}
    assert torch.equal(*(m.generate(batch["input_ids"][:1], **options) for m in (small, model)))


@pytest.mark.filterwarnings("ignore:.*nested")
def test_torchs_transformer_loses_heads_twice_over():
    def forward(m, x):
        padding = torch.arange(5) >= torch.tensor([[5], [3]])
        causal = nn.Transformer.generate_square_subsequent_mask(5)
        return m.net(x, x, tgt_mask=causal, src_key_padding_mask=padding, memory_key_padding_mask=padding)

    model, x = Wired(forward, net=nn.Transformer(16, 4, 1, 1, 32, batch_first=True)), torch.randn(2, 5, 16)
    for heads in (2, 1):
        small = compress.shrink(with_dead_channels(model, x), x)
        assert [m.num_heads for m in small.modules() if isinstance(m, compress.Attention)] == [heads] * 3
        with torch.no_grad():  # which opens torch's fused paths
            assert_close(small(x), model(x), rtol=1e-5, atol=1e-5)
        model = small


@pytest.mark.parametrize(
    ("batch_first", "batched", "packed"), list(itertools.product((False, True), repeat=3))
)
def test_attention_gives_what_torchs_does(batch_first, batched, packed):
    dense = nn.MultiheadAttention(
        8, 2, batch_first=batch_first, bias=packed, kdim=8 if packed else 5, vdim=8 if packed else 3
    )
    inputs = [torch.randn(3, length, width) for length, width in ((4, 8), (6, dense.kdim), (6, dense.vdim))]
    inputs = [x[0] if not batched else x if batch_first else x.transpose(0, 1) for x in inputs]
    padding = torch.arange(6) >= torch.tensor([[6], [4], [5]])
    masks = None, torch.ones(4, 6).triu(2).bool(), torch.rand(6 if batched else 2, 4, 6).tril(-1) > 0.5
    for mask, weights, average in itertools.product(masks, (False, True), (False, True)):
        options = {"attn_mask": mask, "need_weights": weights, "average_attn_weights": average}
        options["key_padding_mask"] = padding if batched else padding[1]
        assert_close(compress.Attention(dense)(*inputs, **options), dense(*inputs, **options))


def mlp():
    model = nn.Sequential(nn.Linear(4, 6, bias=False), nn.ReLU(), nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 2))
    model[0].weight.data[:2] = 0
    return model


def test_a_changed_output_raises_with_the_layers_name():
    class Counting(nn.Module):  # it passes the trial, which never cuts more than half
        def forward(self, x):
            return x if x.shape[1] >= 3 else 2 * x

    model = mlp()
    model[1] = Counting()
    model[0].weight.data[:4] = 0
    with pytest.raises(RuntimeError, match="would change the model: the output of 2 differs by"):
        compress.shrink(model, torch.randn(3, 4))


def test_a_unit_that_nothing_reads_goes_too_and_a_dead_layer_keeps_one():
    model, x = mlp(), torch.randn(3, 4)
    model[4].weight.data[:, 0] = 0
    assert compress.shrink(model, x)[2].weight.shape == (4, 4)
    model[0].weight.data.zero_()
    assert_close((small := compress.shrink(model, x))(x), model(x))
    assert small[0].out_features == 1


def test_what_is_not_cut_is_not_silent():
    model, x = mlp(), torch.randn(3, 4)
    model[1] = nn.Sigmoid()
    with pytest.warns(UserWarning, match=r"(?s)keep channels that are zero.*0: .* after 1 \(Sigmoid\)"):
        compress.shrink(model, x)
    with pytest.warns(UserWarning, match="no dead channel"):
        compress.shrink(model[2:], torch.randn(3, 6))
    with pytest.warns(UserWarning, match="spare did not run"):
        compress.shrink(Wired(lambda m, x: m.net(x), net=mlp(), spare=nn.Linear(6, 2)), x)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_dtypes_layouts_and_frozen_parameters_stay(dtype):
    model = nn.Sequential(nn.Conv2d(3, 4, 3, bias=False), nn.ReLU(), nn.Conv2d(4, 2, 3).requires_grad_(False))
    model.to(dtype, memory_format=torch.channels_last)[0].weight.data[1] = 0
    small = pickle.loads(pickle.dumps(compress.shrink(model, torch.randn(1, 3, 6, 6, dtype=dtype))))
    assert (small[2].in_channels, small[2].weight.dtype, small[2].weight.requires_grad) == (3, dtype, False)
    assert small[2].weight.is_contiguous(memory_format=torch.channels_last)


def test_a_width_that_a_head_fixes_only_in_training_stays():
    def forward(m, x):
        hidden = m.stem(x).relu()
        y = m.last(m.middle(hidden).relu())
        return y + m.auxiliary(hidden.view(-1, 8)) if m.training else y

    parts = {"stem": (4, 8), "middle": (8, 8), "last": (8, 3), "auxiliary": (8, 3)}
    model, x = Wired(forward, **{name: nn.Linear(*sizes) for name, sizes in parts.items()}), torch.randn(6, 4)
    small = compress.shrink(with_dead_channels(model, x), x)
    assert (small.stem.out_features, small.middle.out_features) == (8, 4)
    assert_close(small.train()(x), model.train()(x))


def test_the_report_foretells_the_size_of_a_model_with_weight_normalisation():
    last = nn.utils.parametrizations.weight_norm(nn.Linear(8, 4))
    model, x = nn.Sequential(nn.Linear(8, 8), nn.ReLU(), nn.Linear(8, 8), last), torch.randn(3, 8)
    model[2].weight.data[:, :4] = 0
    size = sum(map(torch.numel, compress.shrink(model, x).parameters()))
    assert ts.sparsity_report(model, x).total.remaining == size


def test_a_shrunk_language_model_generates_with_a_cache_that_is_allocated_in_advance():
    model, batch = build("Llama")
    small = compress.shrink(with_dead_channels(model, batch), batch)
    options = {
        "max_new_tokens": 3,
        "cache_implementation": "static",
        "prefill_chunk_size": 4,
        "use_cache": True,
    }
    tokens = batch["input_ids"][:1]
    assert torch.equal(small.generate(tokens, **options), model.generate(tokens, **options))
