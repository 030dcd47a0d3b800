"""The step size of sparse_optimizer is the one that its groups show."""

import pickle

import pytest
import torch
from torch.optim import lr_scheduler

import torch_splitting as ts
from tests.fixtures.recipe import generate
from tests.optim.cases import assert_identical
from tests.sparsity.training import network, through_a_file, train


def probe(total_steps=100):
    """Return an optimizer, and a step that returns its size: under a steady gradient, Adam moves by lr."""
    model = torch.nn.Linear(20, 5, dtype=torch.float64)
    optimizer = ts.sparse_optimizer(model, 0.0, total_steps, lr=0.01, eps=1e-30)
    model.bias.grad = torch.ones_like(model.bias)

    def step():
        reflection = 1 if optimizer.state else 2  # 2g − g′, with no g′ yet
        before = model.bias[0].item()
        optimizer.step()
        return (before - model.bias[0].item()) / reflection

    return optimizer, step


def shown(optimizer):
    (lr,) = {group["lr"] for group in optimizer.param_groups}
    return lr


def scale(optimizer, factor):
    for group in optimizer.param_groups:
        group["lr"] *= factor


SCHEDULERS = {
    "linear": lambda optimizer: lr_scheduler.LambdaLR(optimizer, lambda k: 1 - k / 100),
    "cosine": lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 100),
    "steps": lambda optimizer: lr_scheduler.StepLR(optimizer, 40, 0.5),
}


def test_the_group_shows_each_step_before_it_is_taken():
    optimizer, step = probe()
    assert (shown(optimizer), step()) == pytest.approx(
        (0.01, 0.002)
    )  # the peak, for a scheduler to start from
    for k in range(1, 100):
        expected = 0.01 * min(1, (k + 1) / 5) * (1 - k / 100)
        assert (shown(optimizer), step()) == pytest.approx((expected, expected))
    assert shown(optimizer) == 0


@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_scheduler_gives_the_steps_that_it_gives_adamw(name):
    (optimizer, step), adamw = probe(), torch.optim.AdamW([torch.zeros(1)], 0.01)
    schedulers = SCHEDULERS[name](optimizer), SCHEDULERS[name](adamw)
    for _ in range(100):
        assert (shown(optimizer), step()) == pytest.approx((shown(adamw),) * 2)
        adamw.step()
        for scheduler in schedulers:
            scheduler.step()


@pytest.mark.parametrize("when", [1, 3, 30, 90])
@pytest.mark.parametrize("by_hand", [True, False])
def test_halving_it_halves_every_later_step(when, by_hand):
    (optimizer, step), (_, twins_step) = probe(), probe()
    plateau = lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=0)
    for k in range(100):
        if k == when and by_hand:
            scale(optimizer, 0.5)
        elif k == when:
            plateau.step(1.0)
            plateau.step(1.0)
        assert step() == pytest.approx(twins_step() / (2 if k >= when else 1))


def test_a_step_size_that_is_set_before_the_run_is_warmed_up_to_and_kept():
    optimizer, step = probe()
    scale(optimizer, 0.5)
    assert [step() for _ in range(8)] == pytest.approx([0.001, 0.002, 0.003, 0.004, *[0.005] * 4])


def test_a_schedule_of_the_users_own_is_followed_exactly():
    optimizer, step = probe()
    step()
    for lr in (0.001, 0.0005, 0.02, 0.02, 0.0, 0.003):
        for group in optimizer.param_groups:
            group["lr"] = lr
        assert step() == pytest.approx(lr)


def test_more_total_steps_in_the_groups_are_not_taken_for_an_edit_of_the_step_size():
    optimizer, step = probe(10)
    for _ in range(10):
        step()
    for group in optimizer.param_groups:
        group["total_steps"] = 20
    assert step() == pytest.approx(0.005)


def test_a_halving_that_no_step_has_seen_is_saved():
    first, second = ([model := network(), ts.sparse_optimizer(model, 0.5, 20)] for _ in range(2))
    train(*first, range(5))
    scale(first[1], 0.5)
    for part, other in zip(first, second, strict=True):
        other.load_state_dict(through_a_file(part.state_dict()))
    for run in (first, second):
        train(*run, range(5, 20))
    assert_identical(first[0].state_dict(), second[0].state_dict())


@pytest.mark.parametrize("scheduled", [False, True])
@pytest.mark.parametrize("form", ["states", "whole"])
def test_a_released_run_in_its_warm_up_goes_on_as_it_did(scheduled, form):
    stored = torch.load(generate.WARMING_UP, weights_only=True)[scheduled]
    if form == "whole":
        parts = pickle.loads(stored["whole"])
    else:
        for part, state in zip(parts := generate.long_run(scheduled), stored["states"], strict=True):
            part.load_state_dict(state)
    train(*parts[:2], generate.AFTER, parts[2:])
    torch.testing.assert_close(parts[0].state_dict(), stored["final"])
