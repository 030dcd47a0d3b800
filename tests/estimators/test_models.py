"""Real models: randomness, buffers, low precision, sparse, frozen and unused parameters, and faults."""

import copy
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

from tests.estimators.problems import (
    KINDS,
    WHOLE_BATCH,
    assert_same_state,
    build,
    data,
    epochs,
    estimate,
    flat,
    gradient,
    logistic,
    network,
    train,
)

every_kind = pytest.mark.parametrize("kind", KINDS)


class Noise(nn.Module):
    def forward(self, x):
        return x * (1 + random.random() + np.random.rand())


class Counter(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.tensor(0))

    def forward(self, x):
        self.calls = self.calls + 1
        return x


@pytest.mark.parametrize("kind", ["svrg", "sarah"])
def test_both_passes_over_a_batch_see_the_same_noise(kind):
    model = network(nn.Dropout(0.5), Noise())
    estimator, loader = build(kind, model, period=99)
    batch = next(iter(loader))
    losses, estimates = zip(
        *[(estimator.backward(batch).item(), estimate(model)) for _ in range(4)], strict=True
    )
    assert len(set(losses)) == 4  # new masks each step,
    assert all(torch.equal(estimates[0], later) for later in estimates)  # which cancel while nothing moves


@pytest.mark.parametrize("kind", WHOLE_BATCH)
def test_buffers_and_generator_move_as_in_one_plain_forward_pass(kind):
    model = network(nn.BatchNorm1d(5), nn.Dropout(0.3), Counter())
    estimator, loader = build(kind, model)
    running_mean = model[1].running_mean
    for batch in epochs(loader, 2):
        plain, before = copy.deepcopy(model), torch.get_rng_state()
        expected, after = logistic(plain)(batch.batch), torch.get_rng_state()
        torch.set_rng_state(before)
        assert estimator.backward(batch) == expected
        assert_same_state(model.state_dict(), plain.state_dict())
        assert torch.equal(torch.get_rng_state(), after)
        torch.optim.SGD(model.parameters(), lr=0.2).step()
    assert model[1].num_batches_tracked == model[3].calls == 10
    assert model[1].running_mean is running_mean


@pytest.mark.parametrize("vectorize", [True, False])
def test_gradients_of_samples_move_buffers_once(vectorize):
    model = network(nn.Dropout(0.3), Counter())
    estimator, loader = build("saga", model, vectorize=vectorize)
    train(estimator, loader)
    assert model[2].calls == 5


@every_kind
def test_an_interruption_at_any_call_changes_nothing(kind):
    model, reference, countdown = network(), network(), -1

    def loss_fn(batch):
        nonlocal countdown
        if (countdown := countdown - 1) == 0:
            raise KeyboardInterrupt
        return logistic(model)(batch)

    estimator, loader = build(kind, model, loss_fn=loss_fn)
    batches = epochs(loader, 2)
    train(estimator, batches[:1])
    for batch in batches[1:]:
        state, values, gradients = estimator.state_dict(), flat(model.parameters()), estimate(model)
        for call in range(1, 99):
            countdown = call
            try:
                train(estimator, [batch])
                break
            except KeyboardInterrupt:
                assert_same_state(estimator.state_dict(), state)
                assert torch.equal(flat(model.parameters()), values)
                assert torch.equal(estimate(model), gradients)
        assert call > 1
    train(build(kind, reference)[0], batches)
    assert_same_state(model.state_dict(), reference.state_dict())


@every_kind
def test_changing_grad_in_place_does_not_reach_the_estimator(kind):
    model, reference = network(), network()
    (estimator, loader), untouched = build(kind, model), build(kind, reference)[0]
    optimizer = torch.optim.SGD(model.parameters(), lr=1)
    for batch in epochs(loader, 2):
        estimator.backward(batch)
        untouched.backward(batch)
        assert torch.equal(estimate(model), estimate(reference))
        nn.utils.clip_grad_norm_(model.parameters(), 0.01)
        assert estimate(model).norm() <= 0.01
        optimizer.step()
        optimizer.zero_grad(set_to_none=False)
        reference.load_state_dict(model.state_dict())


@every_kind
def test_nan_is_handed_on_but_not_remembered(kind):
    model, factor = network(), 1.0
    estimator, loader = build(kind, model, loss_fn=lambda batch: factor * logistic(model)(batch))
    for batch in epochs(loader, 2):
        factor, state = torch.nan, estimator.state_dict()
        estimator.backward(batch)
        assert estimate(model).isnan().all()
        assert_same_state(estimator.state_dict(), state)
        factor = 1.0
        train(estimator, [batch])
    assert flat(model.parameters()).isfinite().all()


def final_values(kind, model, dataset, **options):
    estimator, loader = build(kind, model, dataset, **options)
    train(estimator, epochs(loader, 2))
    return flat(model.parameters())


@pytest.mark.filterwarnings("error")
@every_kind
def test_autocast_around_the_loop_equals_autocast_inside_the_loss(kind):
    dataset = data(dtype=torch.float32)
    inside, around, exact = (network(dtype=torch.float32) for _ in range(3))
    expected = final_values(kind, inside, dataset, loss_fn=torch.autocast("cpu")(logistic(inside)))
    with torch.autocast("cpu"):  # its cache of cast weights lasts for the whole block
        assert torch.equal(final_values(kind, around, dataset), expected)
    assert 0 < (expected - final_values(kind, exact, dataset)).abs().max() < 0.01


@every_kind
def test_bfloat16_parameters_have_float32_state(kind):
    model, exact = network(dtype=torch.bfloat16), network()
    (estimator, loader), (reference, exact_loader) = (
        build(kind, model, data(dtype=torch.bfloat16)),
        build(kind, exact),
    )
    for batch, exact_batch in zip(epochs(loader, 2), epochs(exact_loader, 2), strict=True):
        exact.load_state_dict(model.state_dict())
        reference.backward(exact_batch)
        train(estimator, [batch])
        assert estimate(model).dtype == torch.bfloat16
        assert_close(estimate(model).double(), estimate(exact), rtol=0, atol=0.01)
    state = [value for value in estimator.state_dict().values() if torch.is_tensor(value)]
    assert {tensor.dtype for tensor in state if tensor.is_floating_point()} == {torch.float32}


@every_kind
def test_a_grad_scaler_changes_nothing_but_the_steps_it_skips(kind):
    dataset, model = data(dtype=torch.float32), network(dtype=torch.float32)
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**22, growth_interval=3)
    loss_fn = torch.autocast("cpu", torch.float16)(logistic(model))
    estimator, loader = build(kind, model, dataset, loss_fn, scaler=scaler)
    optimizer, skipped = torch.optim.SGD(model.parameters(), lr=0.2), 0
    for step, batch in enumerate(epochs(loader, 2)):
        while estimator.steps == step:
            estimator.backward(batch)
            scaler.step(optimizer)
            scaler.update()
            skipped += estimator.steps == step
    assert skipped > 0
    assert_close(
        flat(model.parameters()), final_values(kind, network(dtype=torch.float32), dataset), rtol=0, atol=1e-3
    )


@pytest.mark.filterwarnings("ignore:taking gradients one sample at a time")
@every_kind
def test_sparse_embeddings_give_the_dense_result(kind):
    dataset = TensorDataset(torch.randint(30, (23, 2)), data().tensors[1])
    results = []
    for sparse in (True, False):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Embedding(30, 2, sparse=sparse), nn.Flatten(), nn.Linear(4, 1)).double()
        results.append(final_values(kind, model, dataset))
    assert_close(*results, rtol=0, atol=1e-14)


@every_kind
def test_frozen_and_unused_parameters_get_no_gradient(kind):
    model = network()
    model[0].bias.requires_grad_(False)
    model[0].spare = nn.Parameter(torch.ones(2).double())
    frozen = model[0].bias.clone()
    final_values(kind, model, data())
    assert [name for name, p in model.named_parameters() if p.grad is None] == ["0.bias", "0.spare"]
    assert torch.equal(model[0].bias, frozen)


@pytest.mark.parametrize("kind", ["svrg", "sarah", "saga-batches"])
def test_a_parameter_that_one_sample_uses_gets_its_share_at_every_step(kind):
    model, dataset = network(), data()
    model.rare = nn.Identity()
    model.rare.weight = nn.Parameter(torch.ones(()).double())

    def loss_fn(batch):
        has_it = (batch[0] == dataset[0][0]).all(1)
        return logistic(model)(batch) + (model.rare.weight * has_it.double().mean() if has_it.any() else 0)

    estimator, loader = build(kind, model, dataset, loss_fn)
    train(estimator, loader)
    for batch in loader:
        estimator.backward(batch)
        assert model.rare.weight.grad.item() == pytest.approx(1 / 23)


@pytest.mark.parametrize("kind", ["svrg", "sarah", "saga", "sag-batches"])
def test_freezing_and_thawing_during_training(kind):
    model = network()
    estimator, loader = build(kind, model)
    train(estimator, epochs(loader, 2)[:7])
    frozen = model[0].requires_grad_(False).weight.clone()
    train(estimator, epochs(loader, 2)[:7])
    assert torch.equal(model[0].weight, frozen)
    model.requires_grad_(True)
    train(estimator, epochs(loader, 2), lr=0)
    assert_close(estimate(model), gradient(model, data().tensors))


@every_kind
def test_the_state_follows_the_model_to_another_dtype(kind):
    model = network()
    loss_fn = lambda batch: logistic(model)([part.to(model[0].weight) for part in batch])  # noqa: E731
    estimator, loader = build(kind, model, loss_fn=loss_fn)
    batches = epochs(loader, 2)
    train(estimator, batches[:3])
    model.float()
    train(estimator, batches[3:])
    assert_close(flat(model.parameters()), final_values(kind, network(), data()).float())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["svrg", "saga"])
def test_tied_weights_and_channels_last(kind):
    convolution = nn.Conv2d(2, 2, 3, padding=1)
    model = nn.Sequential(nn.Unflatten(1, (2, 2, 1)), convolution, nn.Tanh(), copy.deepcopy(convolution))
    model[3].weight = convolution.weight
    model.extend([nn.Flatten(), nn.Linear(4, 1)]).double().to(memory_format=torch.channels_last)
    estimator, loader = build(kind, model)
    train(estimator, loader)
    train(estimator, epochs(loader, 2), lr=0)
    assert_close(estimate(model), gradient(model, data().tensors))
    assert convolution.weight.grad.stride() == convolution.weight.stride()


@pytest.mark.parametrize("wrap", ["compile", "checkpoint"])
def test_compiled_and_checkpointed_models(wrap):
    model = network()
    if wrap == "compile":
        run = torch.compile(model, backend="eager", dynamic=True)
    else:
        run = lambda x: checkpoint(model, x, use_reentrant=False)  # noqa: E731
    assert_close(
        final_values("svrg", model, data(), loss_fn=logistic(run)), final_values("svrg", network(), data())
    )


@pytest.mark.parametrize("obstacle", ["branch", "reference"])
def test_a_loss_that_vmap_cannot_run_falls_back_to_a_loop(obstacle):
    def run(**options):
        model = network()
        weight = model[0].weight
        extra = {
            "branch": lambda batch: float(batch[1].sum() > 0),
            "reference": lambda _: weight.square().sum(),
        }
        loss_fn = lambda batch: logistic(model)(batch) + extra[obstacle](batch)  # noqa: E731
        return final_values("saga", model, data(), loss_fn=loss_fn, **options)

    with pytest.warns(UserWarning, match="one sample at a time") as caught:
        assert torch.equal(run(), run(vectorize=False))
    assert len(caught) == 1
    assert caught[0].filename.endswith("problems.py")


def test_a_graph_built_before_the_step_stays_valid():
    model = network()
    svrg, loader = build("svrg", model)
    first, second, *_ = loader
    train(svrg, [first])
    penalty = model[0].weight.square().sum()
    with torch.no_grad():
        svrg.backward(second)
    before = model[0].weight.grad.clone()
    penalty.backward()
    assert_close(model[0].weight.grad, before + 2 * model[0].weight)
