"""Whole models."""

import argparse
import copy
import functools
import inspect
import math
import re

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torch_splitting as ts
from benchmarks.compress import one_shot_rivals
from benchmarks.compress.architectures import BUILDERS, outputs
from benchmarks.compress.one_shot import DAMPINGS
from examples import characters
from tests.compress.models import HALF, Wired, build, mlp, pruned, same, train
from torch_splitting import compress
from torch_splitting.compress._fitting import admm

pytestmark = pytest.mark.filterwarnings("ignore:prune leaves", "ignore:fewer samples")


def weights_of(model):
    return ts.param_groups(model, select="layers")[0]["params"]


@pytest.mark.parametrize("name", [name for name in BUILDERS if name not in ("ResNet-18", "MobileNetV2")])
@torch.no_grad()
def test_a_real_architecture_is_pruned_far_closer_than_by_magnitude(name):
    dense, batch = build(name)
    torch.optim.swa_utils.update_bn([batch], dense)
    model, plain = copy.deepcopy(dense), copy.deepcopy(dense.eval())
    report = compress.prune(model, [batch], ts.TopK(sparsity=0.75))
    assert model.training
    assert report.skipped == ({"lm_head": "is tied to an embedding"} if name == "GPT-2" else {})
    assert sum(layer.weights for layer in report.layers.values()) == sum(map(torch.numel, weights_of(model)))
    assert (
        ts.sparsity_report(model, select="layers").total.sparsity
        == report.sparsity
        == pytest.approx(0.75, abs=1e-3)
    )
    for weight in weights_of(plain):
        weight.copy_(ts.TopK(sparsity=0.75).project(weight))
    real = batch["attention_mask"].bool() if name in ("GPT-2", "Llama") else ...
    ours, theirs = ((outputs(m.eval(), batch) - outputs(dense, batch))[real].norm() for m in (model, plain))
    # On random weights the choice of support gains little, so this guards the refit to the dense outputs.
    assert ours < 0.65 * theirs


def test_it_is_ahead_of_sparsegpt_on_a_trained_model_and_held_out_data():
    text = torch.tensor(list(inspect.getsource(argparse).encode("ascii", "ignore"))).unfold(0, 33, 33)
    held_out, calibration, training = text[torch.randperm(len(text))].tensor_split([128, 256])

    def loss(model, rows):
        return nn.functional.cross_entropy(model(rows[:, :-1]).mT, rows[:, 1:])

    dense = characters.Transformer(128, 32)
    optimizer = torch.optim.AdamW(dense.parameters(), 5e-3)
    for rows in training.split(16):
        optimizer.zero_grad()
        loss(dense, rows).backward()
        optimizer.step()
    dense.eval().requires_grad_(False)
    assert loss(dense, held_out) < math.log(128) / 2

    batches = calibration[:, :-1].split(32)
    ours = pruned(dense, batches, ts.TopK(sparsity=0.7), exclude="head")
    assert torch.equal(ours.head.weight, dense.head.weight)
    for damping in DAMPINGS:
        theirs, method = copy.deepcopy(dense), functools.partial(one_shot_rivals.sparse_gpt, damping=damping)
        one_shot_rivals.prune(theirs, theirs.blocks, batches, method, 0.7)
        assert loss(ours, held_out) < loss(theirs, held_out)


@torch.no_grad()
def test_a_layer_repairs_the_errors_before_it_also_beside_a_skip_connection():
    x = torch.randn(500, 6).cumsum(1)
    model = nn.Sequential(nn.Linear(6, 6), Wired(lambda m, x: x + m.last(x), last=nn.Linear(6, 6)))
    model[0].weight.copy_(torch.eye(6).repeat_interleave(2, 0)[:6] + torch.randn(6, 6) / 9)
    y = model(x)
    report = compress.prune(model, [x], ts.TopK(30))
    assert list(report.layers) == ["0", "1.last"]
    hidden, weight = model[0](x), model[1].last.weight
    # The gradient of the *model's* error vanishes on the last layer's support.
    assert ((model(x) - y).T @ hidden)[weight != 0].abs().max() < 1e-3 * (y.T @ hidden).abs().max()
    assert (model(x) - y).mean(0).abs().max() < 1e-5


def test_each_batch_passes_each_layer_a_fixed_number_of_times_whatever_the_depth():
    model, calls = nn.Sequential(*(mlp().append(nn.Linear(3, 6)) for _ in range(5))), []
    model[0][1].register_forward_hook(lambda *_: calls.append(1))
    compress.prune(model, torch.randn(3, 9, 6).unbind(), HALF)
    assert len(calls) == 1 + 2 * 3  # a survey, and then the dense and the pruned network


@pytest.mark.parametrize("kind", ["attention_mask", "batch first", "sequence first"])
def test_padding_takes_no_part(kind):
    real = torch.arange(6) < torch.tensor([6, 2, 4, 3, 5, 1])[:, None]
    if kind == "attention_mask":
        model, tokens = build("BERT")[0], torch.randint(50, (6, 6))
        batches = [(tokens.where(real, junk), real.long()) for junk in (0, 7)]
    else:
        model, x = (
            nn.TransformerEncoderLayer(8, 2, 16, batch_first=kind == "batch first"),
            torch.randn(6, 6, 8),
        )
        inputs = [x.where(real[..., None], junk).transpose(0, int(kind != "batch first")) for junk in (0, 9)]
        batches = [{"src": x, "src_key_padding_mask": ~real} for x in inputs]
    same(*(pruned(model, [batch]) for batch in batches), 1e-5)


@torch.no_grad()
def test_batch_norms_statistics_are_those_of_the_pruned_network():
    layers = (
        nn.Conv2d(3, 8, 3, bias=False),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.Conv2d(8, 8, 1),
        nn.ReLU(),
        nn.BatchNorm2d(8),
    )
    model, x = nn.Sequential(*layers), torch.randn(200, 3, 6, 6) + 2
    torch.optim.swa_utils.update_bn([x], model)
    dense = copy.deepcopy(model)
    compress.prune(model, x.split(64), ts.TopK(sparsity=0.6))
    torch.optim.swa_utils.update_bn([x], fresh := copy.deepcopy(model))
    same(model, fresh, 1e-3)
    assert (model[1].running_mean - dense[1].running_mean).abs().max() > 0.1


@pytest.mark.parametrize("how", ["run twice", "tied"])
@torch.no_grad()
def test_a_weight_that_is_used_twice_is_fitted_to_both_uses(how):
    first, second = nn.Linear(8, 4), nn.Linear(8, 4)
    second = first if how == "run twice" else second
    second.weight = first.weight
    model = Wired(lambda m, x: torch.stack([m.first(x[0]), m.second(x[1])]), first=first, second=second)
    x = torch.randn(2, 300, 8) * torch.tensor([[1, 1, 0, 0, 0, 0, 0, 0], [0, 0, 1, 1, 0, 0, 0, 0]])[:, None]
    y = model(x)
    assert list(compress.prune(model, [x], HALF).layers) == ["first"]
    assert first.weight is second.weight
    assert (model(x) - y).norm() < 0.02 * y.norm()


def test_layers_that_are_left_alone_are_named():
    class Scaled(nn.Linear):
        def forward(self, x):
            return 2 * super().forward(x)

    def forward(m, x):
        return m.odd(m.normed(m.scaled(m.lstm(m.plain(m.out(m.mixer(m.stacked(x)))))[0]))[:, :6])

    stacked = Wired(lambda m, x: x @ m.experts[0], experts=nn.Parameter(torch.randn(2, 8, 8)))
    stacked.cache = {"sum": stacked.experts.sum()}  # which deepcopy alone would refuse
    parts = {name: nn.Linear(8, 8) for name in ("plain", "out", "idle", "normed")}
    model = Wired(
        forward, **parts, lstm=nn.LSTM(8, 8), scaled=Scaled(8, 8), stacked=stacked, odd=nn.Linear(6, 2)
    )
    model.mixer = Wired(lambda m, x: torch.einsum("ij,kj->ik", x, m.table), table=nn.Parameter(torch.eye(8)))
    nn.utils.parametrizations.weight_norm(model.normed)
    before = copy.deepcopy(model.state_dict())
    with pytest.warns(UserWarning, match="idle: it did not run"):
        report = compress.prune(model, [torch.randn(30, 8)], ts.NMSparsity(2, 4), exclude="out")
    assert report.skipped == {
        "out": "is excluded",
        "idle": "did not run on the batches",
        "normed": "has a weight that is computed or quantised",
        "lstm": "is of a kind that prune does not take",
        "stacked.experts": "has parts that no batch has reached",
        "mixer.table": "is of a kind that prune does not take",
        "odd": "has a number of inputs that is no multiple of 4",
    }
    assert [key for key, x in model.state_dict().items() if not torch.equal(x, before[key])] == [
        "plain.weight",
        "plain.bias",
        "scaled.weight",
        "scaled.bias",
        "stacked.experts",
    ]
    assert re.search(r"\| plain +\| +64 \| +50.00% \| 0.\d{3} \|", str(report))


def test_a_model_that_keeps_notes_or_routes_its_batches_or_uses_autocast():
    def noting(m, x):
        m.notes.append(x)
        m.last = m.a(x).relu()
        return m.b(m.last) + m.c(m.last) + m.notes.pop()

    parts, data = {name: nn.Linear(6, 6) for name in "abc"}, torch.randn(4, 30, 6).unbind()
    plain = Wired(lambda m, x: m.b(h := m.a(x).relu()) + m.c(h) + x, **parts)
    same(pruned(Wired(noting, **parts, notes=[]), data), pruned(plain, data))

    def routing(m, x):
        left = (h := m.a(x))[:, 0] > 0
        return m.b(h[left]) if len(x) == 30 else m.c(h[~left])

    assert (
        compress.prune(copy.deepcopy(Wired(routing, **parts)), [*data, torch.randn(40, 6)], HALF).skipped
        == {}
    )
    mixed = Wired(torch.autocast("cpu")(plain.function), **parts)
    same(pruned(mixed, data, ts.TopK(sparsity=0.1)), pruned(plain, data, ts.TopK(sparsity=0.1)), 0.05)
    assert torch.is_grad_enabled()
    assert not torch.is_autocast_enabled("cpu")


def test_every_form_of_batch_gives_the_same_model_each_time():
    model, x, y = mlp().append(nn.Dropout()), torch.randn(40, 6), torch.randn(40)
    state, expected = torch.get_rng_state(), pruned(model, x.split(20))
    assert torch.equal(torch.get_rng_state(), state)
    loaders = DataLoader(x, 20), DataLoader(TensorDataset(x), 20), DataLoader(TensorDataset(x, y), 20)
    for batches in (
        *loaders,
        zip(x.split(20), y.split(20), strict=True),
        ({"input": part} for part in x.split(20)),
    ):
        same(pruned(model, batches), expected)
    with torch.inference_mode():
        compress.prune(model, x.split(20), HALF)
    same(model, expected)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@torch.no_grad()
def test_a_16_bit_model_is_pruned_about_as_well(dtype):
    dense, x = mlp(), torch.randn(300, 6)
    full, half = pruned(dense, [x]), pruned(copy.deepcopy(dense).to(dtype), [x.to(dtype)])
    assert {(w.dtype, float((w == 0).float().mean())) for w in weights_of(half)} == {(dtype, 0.5)}
    assert (half(x.to(dtype)) - dense(x)).norm() < 1.15 * (full(x) - dense(x)).norm()


@torch.no_grad()
def test_a_shared_budget_is_exact_and_goes_where_it_is_needed():
    dense, x = (
        Wired(
            lambda m, x: m.needy(x).tanh() + m.easy(x).tanh(), needy=nn.Linear(20, 10), easy=nn.Linear(20, 10)
        ),
        torch.randn(400, 20),
    )
    dense.easy.weight[:, 2:] /= 100
    dense.easy.weight[:, :2] = 0.2
    shared, alike = (pruned(dense, [x], ts.TopK(161, scope="group")), pruned(dense, [x], ts.TopK(81)))
    assert [int(w.count_nonzero()) for w in weights_of(shared)] == [141, 20]
    assert (shared(x) - dense(x)).norm() < 0.6 * (alike(x) - dense(x)).norm()
    floored = pruned(dense, [x], ts.TopK(161, scope="group", floor=0.3))
    assert [int(w.count_nonzero()) for w in weights_of(floored)] == [101, 60]


def test_a_failure_leaves_the_model_as_it_was(monkeypatch):
    model, x = mlp().insert(1, nn.BatchNorm1d(12)), torch.randn(3, 20, 6)
    before, solve, solved = copy.deepcopy(model), admm.solve, []
    for arguments, message in (
        (([], HALF), "batches is empty"),
        (([x[0], x[1] * torch.nan], HALF), "batch 1 holds NaN"),
        (([x[0], x[1] * torch.inf], HALF), "NaN or infinity reaches 0"),
        (([x[0], x[1] * torch.inf], ts.TopK(9, scope="group")), "NaN or infinity reaches 0"),
        (([x[0], x[1, :, :5]], HALF), "shapes cannot be multiplied"),
        ((["a sentence"], HALF), "batch 0 holds no tensor"),
        (([x[0]], ts.L1(0.1)), "prox must be a TopK or an NMSparsity"),
        (([x[0]], ts.NMSparsity(2, 5)), "no layer to prune"),
    ):
        with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
            compress.prune(model, *arguments)

    def interrupted(*arguments):
        if solved:
            raise KeyboardInterrupt
        solved.append(1)
        return solve(*arguments)

    monkeypatch.setattr(admm, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt, match="left the model as it was"):
        compress.prune(model, x.unbind(), HALF)
    same(model, before)
    assert torch.is_grad_enabled()


@pytest.mark.parametrize(
    "prox", [ts.TopK(sparsity=0.75), ts.TopK(sparsity=0.75, scope="group"), ts.NMSparsity(1, 4)], ids=repr
)
@pytest.mark.parametrize("frozen", [False, True])
def test_fine_tuning_never_returns_to_dense_and_the_result_is_swapped_and_saved(prox, frozen, tmp_path):
    model, batch = build("BERT")
    compress.prune(model, [batch], prox)
    if frozen:
        ts.freeze_zeros(optimizer := ts.AdamSDR(ts.param_groups(model, ts.L1(0), select="layers")))
    else:
        optimizer = ts.sparse_optimizer(
            model, 0.75, 20, pattern="weights" if isinstance(prox, ts.TopK) else "1:4"
        )
    for _ in range(3):
        train(model, batch, optimizer, 1)
        assert ts.sparsity_report(model, select="layers").total.sparsity == pytest.approx(0.75, abs=1e-3)
    compress.save(compress.to_sparse(model, batch, min_sparsity=0.5), tmp_path / "model")
    assert_close(
        outputs(compress.load(build("BERT")[0], tmp_path / "model"), batch), outputs(model.eval(), batch)
    )


def test_the_progress_bar_counts_the_layers(capsys):
    compress.prune(mlp(), [torch.randn(9, 6)], HALF)
    assert capsys.readouterr().err == ""
    compress.prune(mlp(), [torch.randn(9, 6)], HALF, progress=True)
    assert "3/3" in capsys.readouterr().err
