"""Small problems and independent gradients shared by the tests of the estimators."""

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

from torch_splitting import SAG, SAGA, SARAH, SCSG, SPIDER, SVRG, FixedBatchSampler, indexed

# A name for each estimator, and for each kind of table: (class, options, whether the batches are fixed).
KINDS = {
    "svrg": (SVRG, {}, False),
    "sarah": (SARAH, {}, False),
    "spider": (SPIDER, {"anchor_size": 12, "max_norm": 0.3}, False),
    "scsg": (SCSG, {"anchor_size": 10, "growth": 1.5}, False),
    "saga": (SAGA, {}, False),
    "sag": (SAG, {}, False),
    "saga-batches": (SAGA, {}, True),
    "sag-batches": (SAG, {}, True),
}
WHOLE_BATCH = [name for name in KINDS if name not in ("saga", "sag")]


def data(samples=23, dtype=torch.float64):
    generator = torch.Generator().manual_seed(1)
    inputs = torch.randn(samples, 4, generator=generator, dtype=torch.float64)
    noise = torch.randn(samples, generator=generator, dtype=torch.float64)
    return TensorDataset(inputs.to(dtype), (inputs[:, 0] - inputs[:, 1] + 2 * noise > 0).to(dtype))


def network(*middle, dtype=torch.float64):
    torch.manual_seed(2)
    return nn.Sequential(nn.Linear(4, 5), *middle, nn.Tanh(), nn.Linear(5, 1)).to(dtype)


def logistic(model):
    return lambda batch: F.binary_cross_entropy_with_logits(model(batch[0]).squeeze(1), batch[1])


def build(kind, model, dataset=None, loss_fn=None, **options):
    """Return an estimator and its loader of indexed batches, shuffled, of at most 5."""
    estimator, defaults, fixed = KINDS[kind]
    dataset = data() if dataset is None else dataset
    if fixed:
        loader = DataLoader(dataset, batch_sampler=FixedBatchSampler(dataset, 5))
    else:
        loader = DataLoader(dataset, 5, shuffle=True, generator=torch.Generator().manual_seed(3))
    return estimator(model, loss_fn or logistic(model), loader, **defaults | options), indexed(loader)


def epochs(loader, count):
    return [batch for _ in range(count) for batch in loader]


def train(estimator, batches, lr=0.2):
    optimizer = torch.optim.SGD(estimator.model.parameters(), lr=lr)
    for batch in batches:
        estimator.backward(batch)
        optimizer.step()


def flat(tensors):
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


def estimate(model):
    return flat(parameter.grad for parameter in model.parameters())


def gradient(model, batch):
    return flat(torch.autograd.grad(logistic(model)(batch), list(model.parameters())))


def assert_same_state(first, second):
    assert first.keys() == second.keys()
    for key, value in first.items():
        assert torch.equal(value, second[key]) if torch.is_tensor(value) else value == second[key], key
