"""Bad input gets an error that names its cause."""

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, WeightedRandomSampler

from tests.estimators.problems import build, data, logistic, network
from tests.estimators.test_loaders import Stream, Wrapped
from torch_splitting import (
    SAG,
    SAGA,
    SCSG,
    SPIDER,
    SVRG,
    FixedBatchSampler,
    Indexed,
    RandomSizeBatchSampler,
    indexed,
)


@pytest.mark.parametrize(
    ("method", "arguments", "error", "message"),
    [
        (SVRG, {"model": network().parameters()}, TypeError, "model must be a torch.nn.Module"),
        (SVRG, {"model": network().requires_grad_(False)}, ValueError, "no parameter that requires"),
        (SVRG, {"model": nn.LazyLinear(1)}, ValueError, "weight is not initialised"),
        (SVRG, {"model": nn.Linear(1, 1, dtype=torch.cfloat)}, TypeError, "parameter weight .* complex"),
        (SVRG, {"loss_fn": 3}, TypeError, "loss_fn must be a function"),
        (SVRG, {"loss_fn": nn.MSELoss()}, TypeError, "wrap the MSELoss"),
        (SVRG, {"loader": iter([])}, TypeError, "more than once"),
        (SVRG, {"loader": data()}, TypeError, "loader must be .* got TensorDataset"),
        (
            SVRG,
            {"loader": Wrapped(data(), num_workers=1, persistent_workers=True)},
            ValueError,
            "second loader",
        ),
        (SVRG, {"period": 0}, ValueError, "period must be 1 or more, got 0"),
        (SVRG, {"scaler": 2.0}, TypeError, "scaler must be"),
        (SCSG, {"growth": 0.5}, ValueError, "growth must be 1 or more"),
        (SCSG, {"anchor_size": 0.1}, TypeError, "anchor_size must be an integer"),
        (SPIDER, {"max_norm": 0}, ValueError, "max_norm must be above 0"),
        (SAGA, {"loader": DataLoader(Stream([]))}, TypeError, "map-style .* over Stream"),
        (SAGA, {"loader": []}, ValueError, "no samples"),
        (
            SAGA,
            {"loader": DataLoader(data(), sampler=WeightedRandomSampler([1] * 23, 5))},
            ValueError,
            "weights in",
        ),
        (SAG, {"max_bytes": 1024}, MemoryError, r"1.211 KiB \(5 batches × 31 parameters × 8 bytes\).* 1 KiB"),
    ],
)
def test_at_construction(method, arguments, error, message):
    model = network()
    with pytest.raises(error, match=message):
        method(**{"model": model, "loss_fn": logistic(model), "loader": DataLoader(data(), 5)} | arguments)


def test_a_table_beyond_the_machines_memory_is_refused_with_its_size():
    model = nn.Linear(1024, 1024, bias=False)
    with pytest.raises(
        MemoryError, match=r"SAGA needs a table of 4 TiB \(1,048,576 samples.*FixedBatchSampler"
    ):
        SAGA(model, model, DataLoader(range(2**20), 8, shuffle=True))


@pytest.mark.parametrize("kind", ["svrg", "saga"])
@pytest.mark.parametrize(
    ("loss", "error", "message"),
    [
        (lambda out: out.expand(-1, 2), ValueError, "mean loss, got shape"),
        (lambda out: 1.0, TypeError, "must return a tensor, got float"),
        (lambda out: out.mean().detach(), ValueError, "does not require a gradient"),
        (lambda out: torch.ones((), requires_grad=True), ValueError, "none of the model's"),
    ],
)
def test_a_bad_loss(kind, loss, error, message):
    model = network()
    estimator, loader = build(kind, model, loss_fn=lambda batch: loss(model(batch[0])))
    with pytest.raises(error, match=message):
        estimator.backward(next(iter(loader)))
    assert estimator.steps == 0


@pytest.mark.parametrize(
    ("kind", "batch", "error", "message"),
    [
        ("saga", data()[:2], TypeError, r"loop over indexed\(loader\)"),
        ("saga", Indexed(torch.tensor([0, 23]), data()[:2]), ValueError, "index 23 is outside"),
        ("saga", Indexed(torch.tensor([-1, 0]), data()[:2]), ValueError, "index -1 is outside"),
        ("saga", Indexed(torch.ones(2), data()[:2]), TypeError, "must be integers"),
        ("saga", Indexed(torch.arange(3), data()[:2]), ValueError, "3 indices .* dimensions \\[2\\]"),
        ("saga-batches", Indexed(torch.arange(9), data()[:9]), ValueError, "mixes several"),
        ("svrg", ["a", "b"], ValueError, "holds no tensor"),
    ],
)
def test_a_bad_batch(kind, batch, error, message):
    with pytest.raises(error, match=message):
        build(kind, network())[0].backward(batch)


def test_reentrant_checkpointing_which_would_hide_parameters():
    model = network()
    loss_fn = logistic(lambda x: model[2](checkpoint(model[:2], x.requires_grad_(), use_reentrant=True)))
    with pytest.raises(ValueError, match="use_reentrant=False"):
        build("svrg", model, loss_fn=loss_fn)[0].backward(data()[:2])


def test_an_empty_loader():
    model = network()
    with pytest.raises(ValueError, match="loader holds no samples"):
        SVRG(model, logistic(model), []).backward(data()[:2])


def test_batch_norm_has_gradients_of_samples_only_in_eval_mode():
    saga, loader = build("saga", network(nn.BatchNorm1d(5)))
    with pytest.raises(ValueError, match=r"BatchNorm1d mixes .* FixedBatchSampler"):
        saga.backward(next(iter(loader)))
    saga.model.eval()
    assert saga.backward(next(iter(loader))).isfinite()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RandomSizeBatchSampler([], 3), "size of dataset must be 1 or more"),
        (lambda: RandomSizeBatchSampler(5, 0), "num_batches"),
        (lambda: FixedBatchSampler(5, 0), "batch_size"),
        (lambda: FixedBatchSampler(5, 2, rank=1), "rank must be below"),
        (lambda: FixedBatchSampler(5, 1, num_replicas=2), "an empty batch"),
    ],
)
def test_bad_samplers(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_stream_has_no_indices():
    with pytest.raises(TypeError, match="map-style"):
        indexed(DataLoader(Stream([])))
