"""`compress.quantize`, and `recover` on its result."""

import copy
import itertools
import warnings

import pytest
import torch
import transformers
from torch import nn

import torch_splitting as ts
from benchmarks.compress import few_bits_rivals as rivals
from benchmarks.compress.architectures import outputs
from tests.compress.models import Wired, build, mlp, same
from tests.prox.test_quantized import assert_on_grid
from torch_splitting import compress

pytestmark = pytest.mark.filterwarnings("ignore:fewer samples reached")
GRID = ts.Quantized(3, group_size=8)


def quantized(model, batches, prox=GRID, **options):
    compress.quantize(model := copy.deepcopy(model), batches, prox, **options)
    return model


def correlated(samples, width):
    return torch.randn(samples, width) @ (torch.randn(width, width) * torch.logspace(0, -1, width)[:, None])


@torch.no_grad()
def error(model, dense, x):
    return float((outputs(model, x) - outputs(dense, x)).square().mean())


@pytest.mark.parametrize("bits", [1.58, 2, 4])
def test_a_layer_ends_closer_than_by_gptq_and_by_rounding(bits):
    layer, x, prox = nn.Linear(64, 48, bias=False), correlated(2000, 64), ts.Quantized(bits)
    ours, weight = quantized(layer, [x], prox), layer.weight.detach()
    assert_on_grid(ours.weight.detach(), prox)
    theirs = [rivals.gptq(weight, x.T @ x, prox, damping) for damping in (0.01, 0.1)]
    errors = [float((x @ (each - weight).T).square().mean()) for each in (*theirs, prox.project(weight))]
    assert error(ours, layer, x) < 0.9 * min(errors)


def test_a_small_layer_is_close_to_the_best_of_all_ternary_ones():
    layer, x = nn.Linear(6, 40, bias=False), correlated(500, 6)
    candidates = x @ torch.tensor(list(itertools.product([-1.0, 0, 1], repeat=6))).T
    y = layer(x).detach()
    explained = (y.T @ candidates).square() / candidates.square().sum(0).clamp(min=1e-9)
    least = float((y.square().sum(0) - explained.amax(1)).sum()) / y.numel()
    assert least * 0.999 <= error(quantized(layer, [x], ts.Quantized(1.58)), layer, x) <= 2 * least


@pytest.mark.parametrize("name", ["EfficientNet", "U-Net", "ViT", "GPT-2", "Llama"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_real_architectures_end_on_the_grid_and_come_back_from_a_file(name, dtype, tmp_path):
    dense, batch = build(name)
    dense.eval().to(dtype)
    batch = batch.to(dtype) if isinstance(batch, torch.Tensor) and batch.is_floating_point() else batch
    model = copy.deepcopy(dense)
    report = compress.quantize(model, [batch], ts.Quantized(4), embeddings=True)
    assert not report.skipped
    for module in model.modules():
        if isinstance(module, nn.Linear | nn.Conv2d | nn.Embedding):
            assert ts.Quantized(4).contains(module.weight)
        elif isinstance(module, nn.ConvTranspose2d | transformers.Conv1D):
            assert ts.Quantized(4, dim=0).contains(module.weight)
    assert error(model, dense, batch) < 0.1 * outputs(dense, batch).float().square().mean()
    with warnings.catch_warnings(action="error"):
        compress.save(model, tmp_path / "model")
    same(compress.load(dense, tmp_path / "model"), model)


@pytest.mark.parametrize(
    ("make", "shape", "rows"),
    [
        (lambda: nn.Conv2d(8, 6, 3, groups=2), (8, 5, 5), lambda w: w.flatten(1)),
        (lambda: nn.Conv2d(4, 4, 3, groups=4), (4, 5, 5), lambda w: w.flatten(1)),
        (lambda: nn.ConvTranspose1d(6, 4, 3, groups=2), (6, 5), lambda w: w.view(2, 3, 2, 3).transpose(1, 2)),
        (lambda: Wired(lambda m, x: x @ m.weight, weight=nn.Parameter(torch.randn(20, 3))), (20,), torch.t),
        (
            lambda: Wired(
                lambda m, x: x.transpose(0, 1) @ m.weight, weight=nn.Parameter(torch.randn(2, 20, 3))
            ),
            (2, 20),
            lambda w: w.mT.flatten(0, 1),
        ),
    ],
)
def test_the_groups_follow_the_inputs_of_any_product(make, shape, rows, tmp_path):
    model = quantized(make(), [torch.randn(64, *shape)])
    arranged = rows(model.weight.detach())
    assert_on_grid(arranged.reshape(4, 9) if arranged.dim() == 4 else arranged, GRID)
    with warnings.catch_warnings(action="error"):
        compress.save(model, tmp_path / "model")
    same(compress.load(make(), tmp_path / "model"), model)


@pytest.mark.parametrize(
    "limit", [ts.TopK(sparsity=0.6), ts.NMSparsity(1, 3), ts.GroupTopK(sparsity=0.5)], ids=str
)
def test_zeros_stay_zero(limit):
    model, x = mlp(), correlated(200, 6)
    compress.prune(model, [x], limit)
    for old, new in zip(model.parameters(), quantized(model, [x]).parameters(), strict=True):
        assert not new[old == 0].any()


def tied():
    config = transformers.LlamaConfig(
        vocab_size=50, hidden_size=16, intermediate_size=24, num_hidden_layers=2, num_attention_heads=2
    )
    config.tie_word_embeddings, config.initializer_range = True, 0.3
    return transformers.LlamaForCausalLM(config).eval(), torch.randint(50, (16, 20))


def test_tied_embeddings_are_rounded_only_when_asked_and_the_layers_make_up_for_them():
    dense, tokens = tied()
    with pytest.warns(UserWarning, match="lm_head: it is tied to an embedding"):
        afterwards = quantized(dense, [tokens], ts.Quantized(8))
    assert torch.equal(afterwards.lm_head.weight, dense.lm_head.weight)
    model = quantized(dense, [tokens], embeddings=True)
    assert model.lm_head.weight is model.model.embed_tokens.weight
    assert torch.equal(model.lm_head.weight, GRID.project(dense.lm_head.weight))

    dense, tokens = nn.Sequential(nn.Embedding(6, 32), nn.Linear(32, 4)), torch.randint(6, (500,))
    afterwards = quantized(dense, [tokens])
    afterwards[0].weight.data = GRID.project(dense[0].weight.data)
    assert error(quantized(dense, [tokens], embeddings=True), dense, tokens) < 0.3 * error(
        afterwards, dense, tokens
    )


def test_an_expert_that_no_token_reaches_is_rounded_and_named():
    model = Wired(
        lambda m, x: nn.functional.linear(x, m.experts[0]), experts=nn.Parameter(torch.randn(2, 5, 16))
    )
    with pytest.warns(
        UserWarning, match="experts: it has parts that no batch has reached, which were only rounded"
    ):
        compress.quantize(model, [torch.randn(50, 16)], GRID)
    assert_on_grid(model.experts.detach().flatten(0, 1), GRID)


def test_the_report_and_the_exclusions():
    dense, x = mlp(), torch.randn(100, 6)
    model = copy.deepcopy(dense)
    report = compress.quantize(model, [x], GRID, exclude="2")
    assert report.skipped == {"2": "is excluded"}
    assert torch.equal(model[2].weight, dense[2].weight)
    assert report.layers["0"][:2] == (72, pytest.approx(3 + 19 / 6))
    y = dense[0](x).detach()
    assert report.layers["0"].error == pytest.approx(
        float((model[0](x).detach() - y).norm() / (y - y.mean(0)).norm()), rel=1e-3
    )
    assert "| total | 108 | 6.17 |" in " ".join(repr(report).split())


def test_a_limit_on_memory_a_device_autocast_and_a_second_call_change_no_weight():
    dense, batches = (
        nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 8)),
        torch.randn(3, 600, 64).unbind(),
    )
    model = quantized(dense, batches)
    same(quantized(dense, iter(batches), memory=1000, device="cpu"), model)
    assert torch.equal(quantized(model, batches)[2].weight, model[2].weight)
    with torch.autocast("cpu"):
        assert GRID.contains(quantized(dense, batches)[2].weight)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prox": ts.TopK(3)}, "must be a Quantized"),
        ({"prox": ts.Quantized(dim=0)}, "leave out dim"),
        ({"embeddings": "yes"}, "embeddings"),
        ({"batches": []}, "batches is empty: quantize"),
        ({"batches": [torch.full((9, 6), torch.nan)]}, "NaN"),
        ({"exclude": "*"}, "no layer to quantize"),
    ],
)
def test_bad_calls_leave_the_model_as_it_was(options, message):
    dense = mlp()
    model = copy.deepcopy(dense)
    with pytest.raises((TypeError, ValueError), match=message):
        compress.quantize(model, **{"batches": [torch.randn(9, 6)], "prox": GRID} | options)
    same(model, dense)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_recover_keeps_the_grid_and_the_zeros(dtype):
    teacher, batches = mlp().to(dtype), torch.randn(30, 32, 6).to(dtype).unbind()
    model, grid = copy.deepcopy(teacher), ts.Quantized(2, group_size=4)
    compress.prune(model, batches[:1], ts.TopK(sparsity=0.3))
    compress.quantize(model, batches[:1], grid)
    before = copy.deepcopy(model)
    report = compress.recover(model, teacher, batches, 100)
    assert report.after < 0.9 * report.before
    for new, old in zip(model[::2], before[::2], strict=True):
        assert grid.contains(new.weight)
        assert not new.weight[old.weight == 0].any()
        assert not torch.equal(new.weight, old.weight)


def test_recover_resumes_on_a_grid(tmp_path):
    teacher, batches = mlp(), torch.randn(30, 32, 6).unbind()
    model = quantized(teacher, batches[:1])
    first = compress.recover(model, teacher, batches, 20, checkpoint=tmp_path / "run")
    second = compress.recover(model, teacher, batches, 60, checkpoint=tmp_path / "run")
    assert second.after < first.after
    assert_on_grid(model[2].weight.detach(), GRID)
