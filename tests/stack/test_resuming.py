"""Saving and loading change no weight, in either order."""

import copy

import pytest
import torch
from torch.distributed.checkpoint import state_dict as dcp

import torch_splitting as ts
from tests.fixtures.optimizers.generate import FOLDER
from tests.optim.cases import CASES, assert_identical, make_params, train

every_case = pytest.mark.parametrize("case", CASES, ids=str)


def start(case, dtype=torch.float32):
    model = torch.nn.ParameterList(make_params(dtype))
    optimizer = case.build(list(model))
    ramps = [ts.SparsityScheduler(optimizer, 30)] if isinstance(case.options.get("prox"), ts.TopK) else [None]
    return model, optimizer, *ramps


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("model_first", [True, False])
def test_a_resumed_run_is_the_same_run(case, dtype, model_first):
    model, optimizer, ramp = start(case, dtype)
    train(optimizer, list(model), 5, ramp)
    weights, state = copy.deepcopy(dcp.get_state_dict(model, optimizer))

    resumed = torch.nn.ParameterList(make_params(dtype))
    fresh = case.build(list(resumed))  # with the whole target in force, as before its ramp is made
    loads = [
        lambda: dcp.set_model_state_dict(resumed, weights),
        lambda: dcp.set_optimizer_state_dict(resumed, fresh, state),
    ]
    for load in loads if model_first else loads[::-1]:
        load()
    assert_identical(resumed.state_dict(), model.state_dict())
    train(optimizer, list(model), range(5, 9), ramp)
    train(fresh, list(resumed), range(5, 9), ramp and ts.SparsityScheduler(fresh, 30, last_epoch=4))
    assert_identical(resumed.state_dict(), model.state_dict())


@every_case
def test_saving_before_the_first_step_changes_nothing(case):
    runs = start(case), start(case)
    dcp.get_state_dict(*runs[0][:2])
    assert_identical(runs[0][0].state_dict(), runs[1][0].state_dict())
    for model, optimizer, ramp in runs:
        train(optimizer, list(model), 3, ramp)
    assert_identical(runs[0][0].state_dict(), runs[1][0].state_dict())


def test_a_first_step_of_size_zero_on_a_real_gradient_still_projects():
    train(ts.SDR(params := make_params(), 0.0, ts.TopK(2)), params, 1)
    assert params[0].count_nonzero() == 2


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pt")), ids=lambda path: path.stem)
def test_no_key_is_asked_of_a_distributed_checkpoint_that_a_stored_one_lacks(path):
    case = next(case for case in CASES if case.name == path.name.split(".")[0])
    (stored,) = torch.load(path, weights_only=True)["optimizer"]["param_groups"]
    assert start(case)[1].state_dict()["param_groups"][0].keys() - {"sparsity_ramp"} <= stored.keys()
