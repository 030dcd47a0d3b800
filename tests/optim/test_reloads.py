"""Weights that are loaded in mid-run stay, and a run whose weights were not changed goes on bit for bit."""

import copy

import pytest
import torch

import torch_splitting as ts
from tests.optim.cases import assert_identical
from tests.sparsity.training import network, through_a_file, train

HALF = ts.TopK(sparsity=0.5, scope="group")
WITH_A_DENSE_COPY = {
    "sparse_optimizer": lambda model: ts.sparse_optimizer(model, 0.5, 400, ramp=0, lr=0.01, schedule=False),
    "2:4": lambda model: ts.sparse_optimizer(model, 0.5, 400, pattern="1:2", ramp=0, lr=0.01, schedule=False),
    "AdamSDR": lambda model: ts.AdamSDR(ts.param_groups(model, HALF), 0.01, feedback=1),
    "a box": lambda model: ts.AdamSDR(model.parameters(), 0.01, ts.Box(-0.3, 0.3), feedback=1, fused=False),
    "SDR": lambda model: ts.SDR(ts.param_groups(model, HALF), 0.05, feedback=0.99),
}
OPTIMIZERS = WITH_A_DENSE_COPY | {
    "InertialADMM": lambda model: ts.InertialADMM(model.parameters(), 0.05, ts.L1(1e-9))
}


def through_data(model, weights):
    for name, param in model.named_parameters():
        param.data.copy_(weights[name])


def new_memory(model, weights):
    for name, param in model.named_parameters():
        param.data = weights[name].clone()


LOADS = [torch.nn.Module.load_state_dict, through_data, new_memory]


def halfway(name):
    """Return a model, its optimizer and its weights of 30 steps ago."""
    optimizer = OPTIMIZERS[name](model := network())
    train(model, optimizer, range(5))
    earlier = copy.deepcopy(model.state_dict())
    train(model, optimizer, range(5, 35))
    assert (model[0].weight - earlier["0.weight"]).abs().max() > 0.02
    return model, optimizer, earlier


def take_a_tiny_step(model, optimizer):
    for group in optimizer.param_groups:
        group["lr"] = 1e-9
    train(model, optimizer, [35])


@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_loaded_weights_stay(name, load):
    model, optimizer, earlier = halfway(name)
    load(model, earlier)
    take_a_tiny_step(model, optimizer)
    tolerance = 2e-3 if name == "InertialADMM" else 1e-6  # its inertia adds a tenth of its last move
    torch.testing.assert_close(model.state_dict(), earlier, rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", WITH_A_DENSE_COPY)
def test_they_stay_beside_the_checkpoint_of_other_weights(name):
    model, optimizer, earlier = halfway(name)
    resumed = OPTIMIZERS[name](model)
    resumed.load_state_dict(through_a_file(optimizer.state_dict()))
    model.load_state_dict(earlier)
    take_a_tiny_step(model, resumed)
    torch.testing.assert_close(model.state_dict(), earlier, rtol=0, atol=1e-6)


@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_swapping_other_weights_in_and_out_changes_nothing(name, load):
    (model, optimizer, earlier), (twin, twins, _) = halfway(name), halfway(name)
    own = copy.deepcopy(model.state_dict())
    load(model, earlier)
    load(model, own)
    train(model, optimizer, range(35, 40))
    train(twin, twins, range(35, 40))
    assert_identical(model.state_dict(), twin.state_dict())


def test_an_edit_of_one_weight_stays_and_spares_the_rest_of_the_copy():
    model, optimizer, _ = halfway("AdamSDR")
    expected = optimizer.state[model[0].weight]["dense"].clone()
    with torch.no_grad():
        model[0].weight[3, 4] = expected[3, 4] = 2.0
    take_a_tiny_step(model, optimizer)
    assert model[0].weight[3, 4] == 2
    torch.testing.assert_close(optimizer.state[model[0].weight]["dense"], expected)


def test_a_smooth_ramp_of_the_users_own_resumes_bit_for_bit():
    def make():
        groups = ts.param_groups(model := network(), ts.TopK(sparsity=0.9, scope="group", power=2))
        optimizer = ts.AdamSDR(groups, 0.01, feedback=1)
        return model, optimizer, ts.SparsityScheduler(optimizer, 12)

    first, second = make(), make()
    train(*first[:2], range(4), first[2:])
    for part, other in reversed(list(zip(first, second, strict=True))):
        other.load_state_dict(through_a_file(part.state_dict()))
    for model, optimizer, ramp in (first, second):
        train(model, optimizer, range(4, 9), [ramp])
    assert_identical(first[0].state_dict(), second[0].state_dict())
