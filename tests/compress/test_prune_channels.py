"""Whole channels and heads in one call."""

import copy
import itertools
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_splitting as ts
from benchmarks.compress.architectures import BUILDERS, outputs
from tests.compress.models import Wired, build, mlp, pruned, same, with_zeros
from torch_splitting import compress
from torch_splitting.compress._fitting import removal

HALF = ts.GroupTopK(sparsity=0.5)
SHARED = ts.GroupTopK(sparsity=0.5, scope="group")
pytestmark = pytest.mark.filterwarnings("ignore:some layers cannot", "ignore:fewer samples")


def least_error(x, y, columns):
    design = x[:, sorted(columns)]
    return float((design @ torch.linalg.lstsq(design, y).solution - y).square().sum())


def work(model, batch):
    return ts.sparsity_report(model, batch).total.remaining_multiply_adds


@pytest.mark.parametrize("rounds", [24, 1])
def test_the_ranking_is_that_of_backward_elimination_by_least_squares(rounds, monkeypatch):
    monkeypatch.setattr(removal, "ROUNDS", rounds)
    layers = []
    for units in [1, 1, 2, 3, 3, 3, 4, 5, 6, 0], [6, 5, 4, 2, 2, 1, 0, 0]:  # 0 is never removed
        x = torch.randn(60, len(units)).double().cumsum(1)
        weights = torch.randn(3, len(units)).double()
        layers.append((x, weights, torch.tensor(units)))
    candidates = torch.arange(1, 7)
    readings = [
        removal.Reading(w[None], (x.T @ x).inverse()[None], units).of(candidates) for x, w, units in layers
    ]
    found = removal.ranking(readings, 4)

    def error(gone):
        kept = [[j for j, unit in enumerate(units.tolist()) if unit not in gone] for _, _, units in layers]
        return sum(least_error(x, x @ w.T, columns) for (x, w, _), columns in zip(layers, kept, strict=True))

    gone = []
    for total in found.costs.cumsum(0).tolist():
        gone.append(min(set(range(1, 7)).difference(gone), key=lambda unit: error([*gone, unit])))
        assert total == pytest.approx(error(gone), rel=1e-5)
    assert found.units.tolist() == gone


@torch.no_grad()
def test_the_choice_is_mostly_the_best_and_the_refit_is_least_squares():
    ratios = []
    for _ in range(10):
        model, x = (
            nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 3)).double(),
            2 * torch.randn(3000, 5).double(),
        )
        hidden, y = nn.functional.pad(model[:2](x), (0, 1), value=1), model(x)
        compress.prune(model, x.split(1000), HALF)
        kept = model[0].weight.any(1).nonzero().flatten().tolist()
        assert len(kept) == 4
        assert torch.equal(model[0].bias != 0, model[2].weight.any(0))
        error = float((model(x) - y).square().sum())
        assert error == pytest.approx(least_error(hidden, y, [*kept, 8]), rel=1e-3)
        ratios.append(
            error / min(least_error(hidden, y, [*s, 8]) for s in itertools.combinations(range(8), 4))
        )
    assert torch.tensor(ratios).median() < 1.001


@torch.no_grad()
def test_of_two_units_that_stand_in_for_each_other_only_one_goes():
    model, x = nn.Sequential(nn.Linear(100, 200), nn.ReLU(), nn.Linear(200, 5)), torch.randn(4000, 100)
    for tensor in model[0].parameters():
        tensor[100:] = tensor[:100]
    small = compress.shrink(pruned(model, [x], HALF), x)
    assert (small(x) - model(x)).norm() < 0.02 * model(x).norm()


@pytest.mark.parametrize("prox", [HALF, SHARED], ids=repr)
@torch.no_grad()
def test_a_channel_stays_if_any_of_its_readers_needs_it(prox):
    parts = {"stem": nn.Linear(8, 8), "early": nn.Linear(8, 3), "late": nn.Linear(8, 3)}
    model, x = Wired(lambda m, x: m.early(h := m.stem(x).relu()) + m.late(h), **parts), torch.randn(500, 8)
    model.early.weight[:, 2:] /= 1000
    model.late.weight[:, :6] /= 1000
    found = pruned(model, [x], prox)
    assert found.stem.weight.any(1).nonzero().flatten().tolist() == [0, 1, 6, 7]
    assert_close(found(x), model(x), rtol=0, atol=0.01)


@pytest.mark.parametrize("name", [name for name in BUILDERS if name not in ("ResNet-18", "MobileNetV2")])
@torch.no_grad()
def test_a_real_architecture_gets_the_widths_of_training_and_is_closer_than_by_magnitude(name):
    dense, batch = build(name)
    torch.optim.swa_utils.update_bn([batch], dense)
    model, plain = copy.deepcopy(dense.eval()), copy.deepcopy(dense)
    report = compress.prune(model, [batch], HALF)
    group = ts.channel_groups(plain, HALF, example_input=batch)[0]
    for param, value in zip(group["params"], group["prox"].prox_group(group["params"], 1), strict=True):
        param.copy_(value)
    small = compress.shrink(model, batch)
    assert [x.shape for x in small.parameters()] == [
        x.shape for x in compress.shrink(plain, batch).parameters()
    ]
    for layer, (kept, _) in report.widths.items():
        module = small.get_submodule(layer)
        assert kept == next(
            getattr(module, key) for key in ("out_features", "out_channels", "nf") if hasattr(module, key)
        )
    real = batch["attention_mask"].bool() if name in ("GPT-2", "Llama") else ...
    ours, theirs = ((outputs(m, batch) - outputs(dense, batch))[real].norm() for m in (small, plain))
    assert ours < theirs
    assert report.skipped == {}


@pytest.mark.parametrize("name", ["U-Net", "BERT"])
def test_a_shared_budget_leaves_no_more_work_and_memory_changes_no_bit(name):
    model, batch = build(name)
    alike, shared = pruned(model, [batch], HALF), pruned(model, [batch], SHARED)
    assert 0.85 * work(alike, batch) < work(shared, batch) <= work(alike, batch)
    same(pruned(model, [batch], SHARED, memory=0), shared)


def two_branches():
    needy, easy = (nn.Sequential(nn.Linear(30, 20), nn.ReLU(), nn.Linear(20, 10)) for _ in range(2))
    return Wired(lambda m, x: m.needy(x) + m.easy(x) / 30, needy=needy, easy=easy), torch.randn(600, 30)


@torch.no_grad()
def test_a_shared_budget_goes_where_the_output_needs_it_and_keeps_the_floor():
    dense, x = two_branches()
    shared, alike = pruned(dense, [x], SHARED), pruned(dense, [x], HALF)
    assert (shared(x) - dense(x)).norm() < 0.5 * (alike(x) - dense(x)).norm()
    report = compress.prune(dense, [x], ts.GroupTopK(sparsity=0.5, scope="group", floor=0.3))
    assert report.widths == {"needy.0": (14, 20), "easy.0": (6, 20)}
    with pytest.raises(ValueError, match="floors"):
        compress.prune(dense, [x], ts.GroupTopK(sparsity=0.5, scope="group", floor=0.6))


@pytest.mark.parametrize(("prox", "widths"), [(HALF, [8, 8]), (SHARED, [8, 8]), (ts.GroupTopK(15), [16, 16])])
def test_widths_are_rounded_to_a_multiple(prox, widths):
    model, x = two_branches()
    assert [kept for kept, _ in compress.prune(model, [x], prox, multiple=8).widths.values()] == widths


def test_an_excluded_layer_keeps_its_channels_and_is_refitted_only_if_it_loses_inputs():
    model, x = mlp().extend([nn.ReLU(), nn.Linear(3, 2)]), torch.randn(200, 6)
    before = copy.deepcopy(model)
    report = compress.prune(model, [x], HALF, exclude=["2", "4", "6"])
    assert report.widths == {"0": (6, 12)}
    assert report.whole["2"].startswith("is excluded")
    assert not torch.isin(model[2].weight, before[2].weight).any()
    same(model[4:], before[4:])
    assert "6/12" in str(pickle.loads(pickle.dumps(report)))


def test_earlier_zeros_and_dead_channels_stay():
    model, x = with_zeros(mlp(), 0.4), torch.randn(200, 6)
    zeros = [layer.weight == 0 for layer in model[::2]]
    compress.prune(model, [x], HALF)
    compress.prune(model, [x], ts.GroupTopK(sparsity=0.25))
    assert not any(layer.weight[mask].any() for layer, mask in zip(model[::2], zeros, strict=True))
    assert [layer.out_features for layer in compress.shrink(model, x)[::2]] == [6, 6, 3]


def test_a_reader_that_runs_only_in_training_is_named():
    def forward(m, x):
        hidden = m.stem(x).relu()
        return m.last(hidden) + m.auxiliary(hidden) if m.training else m.last(hidden)

    model = Wired(forward, stem=nn.Linear(4, 8), last=nn.Linear(8, 3), auxiliary=nn.Linear(8, 3))
    with pytest.warns(
        UserWarning, match="cannot refit some layers that lose inputs.\n- auxiliary: it did not run"
    ):
        compress.prune(model, [torch.randn(50, 4)], HALF)


@torch.no_grad()
def test_a_16_bit_model_and_autocast_are_cut_about_as_well():
    dense, x = mlp(), torch.randn(300, 6)
    unit = (pruned(dense, [x], SHARED)(x) - dense(x)).norm()
    half = pruned(copy.deepcopy(dense).bfloat16(), [x.bfloat16()], SHARED)
    with torch.autocast("cpu"):
        mixed = pruned(dense, [x], SHARED)
    assert max((half(x.bfloat16()) - dense(x)).norm(), (mixed(x) - dense(x)).norm()) < 1.5 * unit


@pytest.mark.parametrize(
    ("prox", "options", "message"),
    [
        (ts.GroupTopK(2, dim=1), {}, "leave out dim"),
        (HALF, {"multiple": 0}, "multiple"),
        (ts.TopK(2), {"multiple": 8}, "means nothing"),
        (HALF, {"exclude": ["0", "2"]}, "no channels that can be cut"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(prox, options, message):
    before = copy.deepcopy(model := mlp())
    with pytest.raises(ValueError, match=message):
        compress.prune(model, [torch.randn(20, 6)], prox, **options)
    same(model, before)
