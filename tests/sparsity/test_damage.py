"""A model is never damaged in silence."""

import copy
import itertools
import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.nn.utils.rnn import pack_sequence
from torch.optim.swa_utils import AveragedModel

import torch_splitting as ts
from tests.optim.cases import assert_identical
from tests.sparsity.training import network, nonzeros, through_a_file, train
from torch_splitting.prox._selection import dropped

GLOBAL = ts.TopK(sparsity=0.8, scope="group")


def test_an_emptied_tensor_is_named_once_at_the_step_that_empties_it():
    model = network()
    model[2].weight.data /= 1000
    optimizer = ts.SDR(ts.param_groups(model, ts.TopK(sparsity=0, scope="group")), gamma=1e-6)
    with warnings.catch_warnings(record=True, action="always") as caught:
        train(model, optimizer, range(3))
        assert not caught
        optimizer.param_groups[0]["prox"] = GLOBAL
        train(model, optimizer, range(1))
        assert "has zeroed all of 2.weight" in str(caught[0].message)
        train(model, optimizer, range(3))
    assert len(caught) == 1


def test_a_tensor_that_starts_at_zero_is_not_blamed_on_the_constraint():
    model = network()
    nn.init.zeros_(model[2].weight)
    with warnings.catch_warnings(action="error"):
        train(model, ts.SDR(ts.param_groups(model, GLOBAL), gamma=0.0), range(2))


@given(st.lists(st.lists(st.integers(-4, 4), min_size=1, max_size=4), min_size=1, max_size=3), st.data())
def test_a_floor_gives_the_nearest_point_that_respects_it(lists, data):
    xs, floor = [torch.tensor(values).double() for values in lists], data.draw(st.sampled_from([0.1, 0.5]))
    floors = [math.ceil(floor * len(x)) for x in xs]
    k = data.draw(st.integers(sum(floors), sum(map(len, xs))))
    zs = ts.TopK(k, scope="group", floor=floor).prox_group(xs, 1.0)
    counts = (
        c
        for c in itertools.product(*(range(m, len(x) + 1) for m, x in zip(floors, xs, strict=True)))
        if sum(c) == k
    )
    best = max(sum(x.square().topk(n).values.sum() for x, n in zip(xs, c, strict=True)) for c in counts)
    assert sum(z.square().sum() for z in zs) == best
    assert sum(map(torch.count_nonzero, zs)) <= k
    marks = dropped([x.abs() for x in xs], ts.Selection(k, floors), xs)
    assert_identical(zs, [x.masked_fill(mark, 0) for x, mark in zip(xs, marks, strict=True)])


def test_a_floor_of_slices_and_floors_that_do_not_fit():
    xs = [torch.arange(1.0, 5).view(4, 1), torch.arange(11.0, 15).view(4, 1)]
    zs = ts.GroupTopK(3, scope="group", floor=0.01).prox_group(xs, 1.0)
    assert [z.flatten().tolist() for z in zs] == [[0, 0, 0, 4], [0, 0, 13, 14]]
    with pytest.raises(ValueError, match="floors take 4 places, and only 3"):
        ts.SDR(xs, prox=ts.TopK(3, scope="group", floor=0.5))


@pytest.mark.parametrize("method", [ts.SDR, ts.ProxSGD, ts.InertialADMM])
@pytest.mark.parametrize("prox", [GLOBAL, ts.PlusL2(GLOBAL, 0.0)], ids=repr)
def test_a_weight_that_never_trains_takes_no_places_also_after_a_checkpoint(method, prox):
    model, spare = network(), nn.Parameter(torch.full((30, 30), 9.0))
    groups = [{"params": [model[0].weight, spare, model[2].weight]}]
    optimizer = method(copy.copy(groups), 0.01, prox)
    with warnings.catch_warnings(record=True, action="always") as caught:
        train(model, optimizer, range(3))
    assert [
        r"parameter 1 of its group (shape (30, 30)) had no gradient" in str(w.message) for w in caught
    ] == [True] * (prox is GLOBAL)
    assert (sum(nonzeros(model)), optimizer.regularizer_value()) == (42, 0)
    assert (spare == 9).all()

    resumed = method([{"params": groups[0]["params"]}], 0.01, prox)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    model[2].weight.requires_grad_(False).grad = None  # it has trained, and so keeps its places
    with warnings.catch_warnings(action="ignore"):
        train(model, resumed, range(3))
    assert sum(nonzeros(model)) == 42


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("normalise", [parametrizations.weight_norm, nn.utils.weight_norm])
@pytest.mark.parametrize("dim", [0, 1, None])
@pytest.mark.parametrize(
    "prox", [ts.TopK(sparsity=0.85, scope="group"), ts.L1(10.0), ts.GroupTopK(1)], ids=repr
)
def test_weight_normalisation_stays_finite(normalise, dim, prox):
    model = network()
    normalise(model[0], dim=dim)
    with pytest.warns(UserWarning, match="NaN under weight normalisation|scales or tokens"):
        ts.param_groups(model, prox)
    optimizer = ts.SDR(groups := ts.param_groups(model, prox, select="layers"), gamma=0.05)
    with warnings.catch_warnings(action="ignore"):
        train(model, optimizer, range(10))
    assert model(torch.ones(20)).isfinite()
    assert [x.shape for x in groups[0]["params"]] == [(10, 20), (1, 10)]
    if isinstance(prox, ts.TopK):
        assert ts.sparsity_report(model, select="layers").total.zero_weights == round(0.85 * 210)


def test_layers_are_found_under_masks_and_no_weight_decay_is_honoured():
    class Model(nn.ModuleDict):
        def no_weight_decay(self):
            return {"table*"}

    layers = {"table_mlp": nn.Linear(4, 4), "up": nn.ConvTranspose1d(4, 3, 1), "cell": nn.GRUCell(4, 4)}
    layers |= {
        "masked": prune.identity(nn.Linear(4, 4), "weight"),
        "rotation": parametrizations.orthogonal(nn.Linear(4, 4)),
    }
    model = Model(layers | {"spectral": parametrizations.spectral_norm(nn.Linear(4, 4))})
    name_of = {x: name for name, x in model.named_parameters()}
    groups = ts.param_groups(model, ts.NMSparsity(), select="layers")
    assert [(group["prox"], [name_of[x] for x in group["params"] if x.dim() > 1]) for group in groups] == [
        (
            ts.NMSparsity(),
            [
                "cell.weight_ih",
                "cell.weight_hh",
                "masked.weight_orig",
                "spectral.parametrizations.weight.original",
            ],
        ),
        (ts.NMSparsity(dim=0), ["up.weight"]),
        (None, ["rotation.parametrizations.weight.original"]),
        (None, ["table_mlp.weight"]),
    ]
    assert groups[-1]["weight_decay"] == 0
    with pytest.raises(ValueError, match=r"does not fit up.weight: .*select='layers'"):
        ts.SDR(ts.param_groups(model, ts.NMSparsity(dim=1)))


@pytest.mark.parametrize("pin_empty", [False, True])
def test_freezing_leaves_an_untrained_tensor_free_and_says_so(pin_empty):
    model = network()
    nn.init.zeros_(model[2].weight)
    model[0].bias.data[:5] = 0
    optimizer = ts.SDR(ts.param_groups(model), gamma=0.1)
    with pytest.warns(UserWarning, match="freeze_zeros") as caught:
        ts.freeze_zeros(optimizer, pin_empty=pin_empty)
    train(model, optimizer, range(3))
    assert ["leaves 2.weight free" in str(w.message) for w in caught] == [True, False][pin_empty:]
    assert "holds the zeros of 0.bias" in str(caught[-1].message)
    assert nonzeros(model) == [200, 0 if pin_empty else 10]


def test_an_averaged_model_gets_its_zeros_back():
    averaged = AveragedModel(model := network())
    optimizer = ts.SDR(ts.param_groups(model, GLOBAL), gamma=0.1)
    ramp = ts.SparsityScheduler(optimizer, 8)
    for step in range(8):
        train(model, optimizer, [step], [ramp])
        averaged.update_parameters(model)
    dense = averaged.module[0].weight.clone()
    assert dense.all()
    with pytest.raises(ValueError, match=r"2.weight has shape \(2, 10\)"):
        ts.restore_zeros(averaged, nn.Sequential(model[0], model[1], nn.Linear(10, 2)))
    assert torch.equal(averaged.module[0].weight, dense)
    ts.restore_zeros(averaged, model)
    assert torch.equal(averaged.module[0].weight, dense * (model[0].weight != 0))
    assert ts.sparsity_report(averaged).total.sparsity == 0.8


@pytest.mark.parametrize(
    ("layer", "example", "work"),
    [
        (nn.GRU(4, 3, 2), torch.ones(5, 2, 4), 10 * 9 * (4 + 3 + 3 + 3)),
        (nn.RNN(4, 3), (pack_sequence([torch.ones(3, 4), torch.ones(2, 4)]),), 5 * 3 * (4 + 3)),
        (nn.LSTMCell(4, 3), {"input": torch.ones(2, 4)}, 2 * 12 * (4 + 3)),
        (nn.Bilinear(4, 3, 2), (torch.ones(5, 4), torch.ones(5, 3)), 5 * 24),
    ],
    ids=lambda value: type(value).__name__,
)
def test_recurrent_work_is_counted(layer, example, work):
    report = ts.sparsity_report(layer, example)
    assert (report.total.multiply_adds, report.uncounted) == (work, ())


def test_a_total_that_leaves_work_out_is_marked():
    class Experts(nn.Module):
        def __init__(self):
            super().__init__()
            self.stack, self.token = nn.Parameter(torch.ones(2, 4, 4)), nn.Parameter(torch.ones(1, 4))

        def forward(self, x):
            return torch.einsum("bi,eoi->bo", x, self.stack) + self.token

    report = ts.sparsity_report(nn.Sequential(nn.Linear(4, 4), Experts()), torch.ones(1, 4))
    assert (report.total.multiply_adds, report.uncounted) == (16, ("1",))
    assert "| total (partial) |" in repr(report)
    assert repr(report).endswith("The multiply-adds leave out 1.")

    Experts.forward = lambda self, x: x @ self.stack[1].T + self.token  # a product that can be counted
    report = ts.sparsity_report(nn.Sequential(nn.Linear(4, 4), Experts()), torch.ones(1, 4))
    assert (report.total.multiply_adds, report.uncounted) == (32, ())
