"""Training on a grid."""

import copy
import io

import pytest
import torch
from torch import nn

import torch_splitting as ts
from tests.prox.test_quantized import assert_on_grid
from tests.test_monitor import scalars
from torch_splitting import compress

GRID = ts.Quantized(2, group_size=8)
STEPS = 40


def network(dtype=torch.float32):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(16, 24), nn.Tanh(), nn.Linear(24, 4)).to(dtype)


def train(model, optimizer, steps):
    for step in steps:
        x = torch.randn(32, 16, generator=torch.Generator().manual_seed(step)).to(model[0].weight.dtype)
        optimizer.zero_grad()
        loss = (model(x) - x[:, :4].tanh()).square().mean()
        loss.backward()
        optimizer.step()
    return loss.item()


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def layers(model):
    return ts.param_groups(model, GRID, select="layers")


RUNS = {
    "SDR": lambda m: ts.SDR(layers(m), 0.5),
    "InertialADMM": lambda m: ts.InertialADMM(layers(m), 0.5),
    "AdamSDR": lambda m: ts.AdamSDR(layers(m), 0.02),
    "bits": lambda m: ts.sparse_optimizer(m, 0, STEPS, quantized=GRID),
    "zeros": lambda m: ts.sparse_optimizer(m, 0.7, STEPS, quantized=GRID),
    "2:4": lambda m: ts.sparse_optimizer(m, 0.5, STEPS, pattern="2:4", quantized=GRID),
}
every_run = pytest.mark.parametrize("name", RUNS)


@every_run
def test_a_run_learns_and_ends_exactly_on_the_grid(name):
    model = network()
    optimizer = RUNS[name](model)
    first = train(model, optimizer, [0])
    assert train(model, optimizer, range(1, STEPS)) < 0.5 * first
    assert ts.target_reached(optimizer)
    weights = [model[0].weight.detach(), model[2].weight.detach()]
    for weight in weights:
        assert_on_grid(weight, GRID)
    assert not GRID.contains(model[0].bias)
    if name == "zeros":
        assert sum(int(weight.count_nonzero()) for weight in weights) <= 0.3 * (16 + 4) * 24
    if name == "2:4":
        assert all(map(ts.NMSparsity(2, 4).contains, weights))


@every_run
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("stop", [1, 13, 35])
def test_a_run_resumes_to_the_bit(name, dtype, stop):
    model, resumed = network(dtype), network(dtype)
    optimizer, second = RUNS[name](model), RUNS[name](resumed)
    train(model, optimizer, range(stop))
    resumed.load_state_dict(model.state_dict())
    second.load_state_dict(through_a_file(optimizer.state_dict()))
    train(model, optimizer, range(stop, STEPS))
    train(resumed, second, range(stop, STEPS))
    torch.testing.assert_close(resumed.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert GRID.contains(model[0].weight)


def test_the_dense_copy_is_that_of_the_straight_through_estimator():
    weight, direction = nn.Parameter(torch.randn(3, 16)), torch.randn(3, 16)
    start = weight.detach().clone()
    optimizer = ts.AdamSDR([weight], 0.01, GRID)
    for _ in range(50):  # each step is far below the spacing, and Adam moves by lr along the signs
        weight.grad = direction
        optimizer.step()
    torch.testing.assert_close(
        optimizer.state[weight]["dense"], start - 0.51 * direction.sign(), atol=1e-4, rtol=0
    )
    assert torch.equal(weight, GRID.project(optimizer.state[weight]["dense"]))


def test_an_optimizer_with_no_dense_copy_warns():
    with pytest.warns(UserWarning, match="ProxSGD keeps no dense copy"):
        ts.ProxSGD(layers(network()), 0.1)


@pytest.mark.parametrize("resumes", [False, True])
def test_weights_that_are_loaded_in_mid_run_are_not_undone(resumes):
    model = network()
    optimizer = RUNS["AdamSDR"](model)
    train(model, optimizer, range(3))
    if resumes:
        state, optimizer = optimizer.state_dict(), RUNS["AdamSDR"](model)
        optimizer.load_state_dict(state)
    other = GRID.project(torch.randn(24, 16))
    model.load_state_dict({"0.weight": other}, strict=False)
    train(model, optimizer, [3])
    assert (model[0].weight - other).norm() < 0.3 * other.norm()


def test_the_target_is_reached_once_the_grid_is_hard_and_an_early_save_says_so(tmp_path):
    model = network()
    optimizer = RUNS["bits"](model)
    assert optimizer.target_step == 36
    train(model, optimizer, range(20))
    assert not ts.target_reached(optimizer)
    with pytest.warns(UserWarning, match="0.weight, 2.weight left the grid or never reached it"):
        compress.save(model, tmp_path / "early")
    assert torch.equal(compress.load(network(), tmp_path / "early")[0].weight, model[0].weight)
    train(model, optimizer, range(20, 36))
    assert ts.target_reached(optimizer)


def test_channels_stay_on_their_grid_when_they_are_cut():
    model, x, grid = network(), torch.randn(2, 16), ts.Quantized(3, group_size=None)
    with pytest.raises(ValueError, match="group_size=None"):
        ts.sparse_optimizer(model, 0.5, STEPS, pattern="channels", example_input=x, quantized=GRID)
    train(
        model,
        ts.sparse_optimizer(model, 0.5, STEPS, pattern="channels", example_input=x, quantized=grid),
        range(STEPS),
    )
    small = compress.shrink(model, x)
    assert small[0].out_features == 12
    assert_on_grid(small[0].weight.detach(), grid)
    assert_on_grid(small[2].weight.detach(), grid)


def test_each_kind_of_layer_gets_its_own_groups_and_embeddings_and_exclusions_none():
    model = nn.Sequential(
        nn.Embedding(9, 6), nn.ConvTranspose1d(5, 4, 3), nn.Conv1d(4, 7, 3), nn.Linear(6, 9)
    )
    optimizer = ts.sparse_optimizer(model, 0, 5, quantized=GRID, exclude="3")
    for _ in range(5):
        model(torch.randint(9, (8, 5))).square().mean().backward()
        optimizer.step()
    assert_on_grid(model[1].weight.detach().transpose(0, 1).flatten(1), GRID)
    assert_on_grid(model[2].weight.detach().flatten(1), GRID)
    assert not GRID.contains(model[0].weight)
    assert not GRID.contains(model[3].weight)


def test_a_thawed_layer_and_frozen_zeros_end_on_the_grid():
    model = network()
    model[0].requires_grad_(False)
    with pytest.warns(UserWarning, match="frozen"):
        optimizer = RUNS["zeros"](model)
    train(model, optimizer, range(5))
    model[0].requires_grad_(True)
    train(model, optimizer, range(5, 30))
    ts.freeze_zeros(optimizer)
    zeros = model[0].weight == 0
    train(model, optimizer, range(30, STEPS))
    assert not model[0].weight[zeros].any()
    assert_on_grid(model[0].weight.detach(), GRID)


def test_a_sparse_run_goes_on_with_a_grid_if_it_is_asked_to():
    model = network()
    first = ts.sparse_optimizer(model, 0.7, STEPS)
    train(model, first, range(10))
    with pytest.warns(UserWarning, match=r"For sparsity=0.7 and Quantized\(bits=2"):
        RUNS["zeros"](copy.deepcopy(model)).load_state_dict(first.state_dict())
    second = ts.sparse_optimizer(model, 0.7, STEPS, quantized=GRID, resume="arguments")
    second.load_state_dict(first.state_dict())
    train(model, second, range(10, STEPS))
    assert_on_grid(model[0].weight.detach(), GRID)


def test_the_monitor_shows_the_distance_to_the_grid(tmp_path):
    model = network()
    optimizer = RUNS["bits"](model)
    with ts.Monitor(optimizer, tmp_path, every=10):
        train(model, optimizer, range(10))
        weights = [model[0].weight.detach().flatten(), model[2].weight.detach().flatten()]
        expected = (torch.cat(weights) - GRID.project(torch.cat(weights))).norm() / torch.cat(weights).norm()
        train(model, optimizer, range(10, STEPS))
    logged = scalars(tmp_path)
    assert logged["overview/distance_to_grid"][10] == pytest.approx(float(expected), rel=1e-4)
    assert logged["overview/distance_to_grid"][STEPS] == 0
    assert logged["overview/distance_to_grid_of_dense_copy"][STEPS] > 0


@pytest.mark.parametrize(("quantized", "message"), [(4, "must be a Quantized"), (ts.Quantized(dim=0), "dim")])
def test_bad_grids_are_refused(quantized, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.sparse_optimizer(network(), 0, STEPS, quantized=quantized)
