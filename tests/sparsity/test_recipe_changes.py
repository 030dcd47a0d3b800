"""A run of sparse_optimizer goes on as asked when it is resumed with other settings, or a layer is thawed."""

import copy
import warnings

import pytest
import torch
from torch import nn

import torch_splitting as ts
from tests.optim.cases import assert_identical
from tests.sparsity.training import network, nonzeros, through_a_file, train


def resumed(steps_taken, *arguments, **options):
    first = ts.sparse_optimizer(model := network(), 0.5, 20)
    train(model, first, range(steps_taken))
    optimizer = ts.sparse_optimizer(model, *arguments, **options)
    optimizer.load_state_dict(through_a_file(first.state_dict()))
    return model, optimizer


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("sparsity", "kept"), [(0.5, 105), (0.9, 21), (0.2, 168)])
@pytest.mark.parametrize(("taken", "resume"), [(20, None), (20, "arguments"), (6, "arguments")])
def test_a_longer_run_goes_on_learning_and_ends_as_asked(taken, resume, sparsity, kept):
    model, optimizer = resumed(taken, sparsity, 100, resume=resume)
    counts, before = [sum(nonzeros(model))], model[0].weight.clone()
    for step in range(taken, 100):
        train(model, optimizer, [step])
        counts.append(sum(nonzeros(model)))
    assert counts[-1] == kept
    assert counts[0] - counts[1] <= 8  # the cubic from 105 to 21 over 40 steps starts with 3·84/40
    assert (model[0].weight - before).norm() > 0.1
    assert optimizer.param_groups[0]["lr"] == 0


def test_a_new_target_makes_no_weight_jump():
    model, optimizer = resumed(20, 0.2, 100, lr=1e-9)
    before = copy.deepcopy(model.state_dict())
    train(model, optimizer, [20])
    torch.testing.assert_close(model.state_dict(), before)


def test_a_finished_run_can_go_on_to_a_pattern():
    model, optimizer = resumed(20, 0.5, 60, pattern="1:2")
    train(model, optimizer, range(20, 60))
    assert ts.NMSparsity(1, 2).contains(model[0].weight)


@pytest.mark.parametrize(("taken", "sparsity", "steps"), [(6, 0.9, 20), (6, 0.5, 100), (20, 0.9, 20)])
def test_a_run_that_keeps_its_checkpoints_settings_says_how_to_change_them(taken, sparsity, steps):
    with pytest.warns(
        UserWarning, match=f'sparsity={sparsity} in total_steps={steps}, .* resume="arguments"'
    ):
        model, optimizer = resumed(taken, sparsity, steps)
    train(model, optimizer, range(taken, 20))
    assert sum(nonzeros(model)) == 105


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("resume", [None, "arguments", "checkpoint"])
def test_the_same_settings_resume_in_silence_and_bit_for_bit(resume):
    model, optimizer = resumed(6, 0.5, 20, resume=resume)
    train(model, optimizer, range(6, 20))
    train(whole := network(), ts.sparse_optimizer(whole, 0.5, 20), range(20))
    assert_identical(model.state_dict(), whole.state_dict())


def deep():
    torch.manual_seed(0)
    layers = nn.Linear(20, 12), nn.Tanh(), nn.Linear(12, 20), nn.Tanh(), nn.Linear(20, 16), nn.Tanh()
    return nn.Sequential(*layers, nn.Linear(16, 1))


def partly_frozen(pattern="weights", **options):
    (model := deep())[0].requires_grad_(False)
    example = torch.ones(1, 20) if pattern == "channels" else None
    with warnings.catch_warnings(action="ignore" if example is not None else "error"):
        return model, ts.sparse_optimizer(model, 0.5, 60, pattern=pattern, example_input=example, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("pattern", ["weights", "2:4", "channels"])
@pytest.mark.parametrize("when", [3, 45])
@pytest.mark.parametrize("scheduled", [False, True])
def test_a_thawed_layer_trains_and_joins_the_target(pattern, when, scheduled):
    model, optimizer = partly_frozen(pattern)
    schedulers = [torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.2, 60)] if scheduled else []
    before = copy.deepcopy(model[0].state_dict())
    train(model, optimizer, range(when), schedulers)
    assert_identical(model[0].state_dict(), before)
    model.requires_grad_(True)
    train(model, optimizer, range(when, 60), schedulers)
    assert not torch.equal(model[0].bias, before["bias"])
    assert ts.target_reached(optimizer)
    if pattern == "channels":
        assert [int(model[i].weight.any(1).sum()) for i in (0, 2, 4)] == [6, 10, 8]
    else:
        assert ts.sparsity_report(model, select="layers").total.sparsity == 0.5


def test_a_thawed_layer_is_ramped_in():
    model, optimizer = partly_frozen(lr=1e-9)
    train(model, optimizer, range(20))
    model.requires_grad_(True)
    zeros = []
    for step in range(20, 23):
        train(model, optimizer, [step])
        zeros.append(ts.sparsity_report(model, select="layers").total.sparsity)
    cubic = [0.5 - (0.5 - zeros[0]) * (1 - k / 15) ** 3 for k in range(3)]  # from step 21 to step 36
    assert zeros == pytest.approx(cubic, abs=1e-3)


@pytest.mark.parametrize("saved_at", [3, 6, 12])
@pytest.mark.parametrize("into", ["a new run", "the same run"])
def test_a_checkpoint_from_before_or_after_a_thaw_resumes(saved_at, into):
    def run(model, optimizer, steps):
        for step in steps:
            model[0].requires_grad_(step >= 5)
            model.zero_grad()
            train(model, optimizer, [step])

    parts = partly_frozen()
    run(*parts, range(saved_at))
    states = [through_a_file(part.state_dict()) for part in parts]
    run(*parts, range(saved_at, 60))
    expected = copy.deepcopy(parts[0].state_dict())
    parts = partly_frozen() if into == "a new run" else parts
    for part, state in zip(parts, states, strict=True):
        part.load_state_dict(state)
    run(*parts, range(saved_at, 60))
    assert_identical(parts[0].state_dict(), expected)


@pytest.mark.filterwarnings("error")
def test_a_thawed_layer_may_still_be_added_by_hand():
    model, optimizer = partly_frozen()
    train(model, optimizer, range(3))
    optimizer.add_param_group({"params": model[0].requires_grad_(True).parameters()})
    train(model, optimizer, range(3, 60))
    assert (len(optimizer.param_groups), model[0].weight.all()) == (3, True)


def test_a_thawed_layer_that_cannot_join_is_named():
    model, optimizer = partly_frozen()
    train(model, optimizer, range(40))
    ts.freeze_zeros(optimizer)
    model.requires_grad_(True)
    with pytest.warns(UserWarning, match="0.weight, 0.bias were thawed, and do not train"):
        train(model, optimizer, range(40, 42))


def test_a_target_that_leaves_most_weights_out_says_so_and_takes_them_in_later():
    import peft

    model = peft.get_peft_model(deep(), peft.LoraConfig(r=2, target_modules=["0", "2"]))
    with pytest.warns(UserWarning, match=r"86.4% of the weights are frozen.*LoRA"):
        optimizer = ts.sparse_optimizer(model, 0.5, 30)
    with warnings.catch_warnings(action="error"):
        ts.sparse_optimizer(model, 0.5, 30, exclude=["*base_layer", "*.4", "*.6"])
    train(model, optimizer, range(3))
    train(model.requires_grad_(True), optimizer, range(3, 30))
    assert ts.sparsity_report(model, select="layers").total.sparsity == 0.5
