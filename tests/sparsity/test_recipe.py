"""sparse_optimizer: one line, and nothing else to step or save."""

import itertools
import warnings

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import LambdaLR

import torch_splitting as ts
from tests.fixtures.recipe import generate
from tests.optim.cases import assert_identical
from tests.sparsity.training import network, nonzeros, through_a_file, train


def step_sizes(optimizer, model, steps, *schedulers):
    sizes = []
    for step in range(steps):
        train(model, optimizer, [step])
        sizes.append(optimizer.hyperparameters(optimizer.param_groups[0])["lr"])
        for scheduler in schedulers:
            scheduler.step()
    return sizes


def test_the_sparsity_follows_a_cubic_and_the_model_learns():
    model = network()
    optimizer = ts.sparse_optimizer(model, 0.9, 200, ramp=0.5)
    with warnings.catch_warnings(action="error"):
        for step in range(200):
            train(model, optimizer, [step])
            assert sum(nonzeros(model)) == 210 - round(189 * (1 - max(1 - (step + 1) / 100, 0) ** 3))
            assert optimizer.regularizer_value() == 0
    x = torch.randn(2000, 20)
    assert (model(x) - x[:, :1]).square().mean() < 0.05
    assert isinstance(optimizer, ts.AdamSDR)


def test_the_step_size_warms_up_and_falls_and_running_on_is_reported():
    optimizer = ts.sparse_optimizer(model := network(), 0.5, 80, lr=0.01)
    assert step_sizes(optimizer, model, 80) == pytest.approx(
        [0.01 * min(1, (k + 1) / 4) * (1 - k / 80) for k in range(80)]
    )
    with pytest.warns(UserWarning, match="passed total_steps=80") as caught:
        train(model, optimizer, range(3))
    assert len(caught) == 1


def test_a_scheduler_or_the_user_takes_over_the_step_size():
    optimizer = ts.sparse_optimizer(model := network(), 0.5, 10, lr=0.01)
    assert step_sizes(optimizer, model, 4, LambdaLR(optimizer, lambda k: 0.5**k)) == [
        0.01,
        0.005,
        0.0025,
        0.00125,
    ]
    optimizer = ts.sparse_optimizer(model := network(), 0.5, 10, lr=0.01)
    for lr in (0.005, 0.01):
        optimizer.param_groups[0]["lr"] = lr
        assert step_sizes(optimizer, model, 2) == [lr, lr]
    assert step_sizes(ts.sparse_optimizer(model, 0.5, 99, lr=0.01, schedule=False), model, 2) == [0.01, 0.01]


@pytest.mark.parametrize("pattern", ["weights", "1:2"])
def test_the_optimizers_checkpoint_alone_resumes_the_ramp(pattern):
    model, resumed = network(), network()
    optimizer = ts.sparse_optimizer(model, 0.5, 20, pattern=pattern)
    train(model, optimizer, range(5))
    resumed.load_state_dict(model.state_dict())
    fresh = ts.sparse_optimizer(resumed, 0.5, 999, pattern=pattern, resume="checkpoint")
    fresh.load_state_dict(through_a_file(optimizer.state_dict()))
    train(model, optimizer, range(5, 20))
    train(resumed, fresh, range(5, 20))
    assert_identical(resumed.state_dict(), model.state_dict())
    assert sum(nonzeros(model)) == 105


@pytest.mark.parametrize(
    ("pattern", "pruned"), [("weights", ts.TopK(sparsity=0.5)), ("1:2", ts.NMSparsity(1, 2))]
)
def test_a_pruned_model_does_not_turn_dense_again(pattern, pruned):
    model = network()
    for layer in (model[0], model[2]):
        layer.weight.data = pruned.project(layer.weight.data)
    optimizer = ts.sparse_optimizer(model, 0.5, 100, pattern=pattern, lr=1e-4)
    for step in range(3):
        train(model, optimizer, [step])
        assert sum(nonzeros(model)) == 105


def test_no_layer_is_emptied():
    model = network()
    model[2].weight.data /= 1e6
    train(model, ts.sparse_optimizer(model, 0.95, 10, lr=1e-9), range(10))
    assert nonzeros(model) == [9, 1]


def test_freezing_afterwards_makes_no_weight_jump():
    optimizer = ts.sparse_optimizer(model := network(), 0.8, 40, schedule=False)
    train(model, optimizer, range(30))
    before = model[0].weight.clone()
    ts.freeze_zeros(optimizer)
    optimizer.param_groups[0]["lr"] = 0.0
    train(model, optimizer, range(2))
    assert torch.equal(model[0].weight, before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sparsity": 90}, r"sparsity must be in \[0, 1\)"),
        ({"total_steps": 0}, "total_steps must be 1 or more"),
        ({"pattern": "blocks"}, 'pattern must be "weights"'),
        ({"pattern": "2:4"}, "has a sparsity of 0.5, got sparsity=0.9"),
        ({"sparsity": 0.999}, "the floors take 2 places"),
        ({"prox": ts.L1(1.0)}, "use AdamSDR"),
        ({"momentum": 0.9}, "takes betas"),
        ({"lr": -1}, "lr must be 0 or more"),
        ({"model": nn.Linear(20, 5, device="meta")}, "weight is on the meta device"),
        ({"model": nn.Embedding(3, 3)}, "no trainable linear"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.sparse_optimizer(**{"model": network(), "sparsity": 0.9, "total_steps": 10} | arguments)


def test_a_trained_model_gets_a_tenth_of_the_step_size():
    model = nn.Sequential(nn.Linear(20, 100), nn.Tanh(), nn.Linear(100, 1))
    fresh = ts.sparse_optimizer(model, 0.5, 100)
    train(model, torch.optim.Adam(model.parameters(), 0.03), range(100))
    assert ts.sparse_optimizer(model, 0.5, 100).defaults["lr"] == pytest.approx(fresh.defaults["lr"] / 10)


def test_weights_that_training_has_made_large_get_a_step_in_proportion():
    layer = nn.Linear(100, 100)
    sizes = []
    for gain in (0.5, 1.5, 6.0, 99.0):
        layer.weight.data = torch.outer(*torch.randn(2, 100).sign()) * gain / 10
        sizes.append(ts.sparse_optimizer(layer, 0.0, 100).defaults["lr"])
    assert sizes == pytest.approx([0.0015, 0.0015, 0.006, 0.015])


@pytest.mark.parametrize("head", [[300], [900, 900, 10]])
def test_a_fresh_head_does_not_hide_the_training(head):
    body = nn.Sequential(nn.Linear(20, 100), nn.Tanh(), nn.Linear(100, 1))
    train(body, torch.optim.Adam(body.parameters(), 0.03), range(100))
    layers = [nn.Linear(*sizes) for sizes in itertools.pairwise([100, *head])]
    fresh, trained = (nn.Sequential(first, *layers) for first in (nn.Linear(20, 100), body[0]))
    sizes = [ts.sparse_optimizer(model, 0.5, 100).defaults["lr"] for model in (fresh, trained)]
    assert sizes[1] == pytest.approx(sizes[0] / 10)


@pytest.mark.parametrize(
    "init", [nn.init.orthogonal_, nn.init.normal_, nn.init.xavier_uniform_, nn.init.zeros_]
)
@pytest.mark.parametrize("shape", [(200, 200), (1, 200), (7, 200), (900, 200)])
def test_no_initialisation_is_taken_for_training(init, shape):
    init((layer := nn.Linear(*reversed(shape))).weight)
    assert ts.sparse_optimizer(layer, 0.75, 100).defaults["lr"] == 1.5 / (200 * 0.5)


def test_convolutions_share_their_places_unless_they_are_pruned_already():
    model = nn.Sequential(nn.Conv2d(2, 2, 3), nn.Conv2d(2, 200, 3))
    assert ts.sparse_optimizer(model, 0.9, 10).param_groups[0]["prox"].balance == 0.8
    model[1].weight.data[20:] = 0
    assert ts.sparse_optimizer(model, 0.9, 10).param_groups[0]["prox"].balance is None


def test_a_stored_run_goes_on_as_it_did():
    stored = torch.load(generate.PATH, weights_only=True)
    optimizer = ts.sparse_optimizer(model := network(), 0.1, 999)
    model.load_state_dict(stored["model"])
    with pytest.warns(UserWarning, match="sparsity=0.8 in total_steps=20, and goes on with that"):
        optimizer.load_state_dict(stored["optimizer"])
    train(model, optimizer, generate.AFTER)
    torch.testing.assert_close(model.state_dict(), stored["final"])
    assert sum(nonzeros(model)) == 42
