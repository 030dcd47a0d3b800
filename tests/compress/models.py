"""The architectures of the benchmarks, trained for a few steps, and small models for single cases."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_splitting as ts
from benchmarks.compress import architectures
from benchmarks.compress.architectures import outputs
from torch_splitting import compress

HALF = ts.TopK(sparsity=0.5)


def mlp():
    return nn.Sequential(nn.Linear(6, 12), nn.ReLU(), nn.Linear(12, 12), nn.Tanh(), nn.Linear(12, 3))


def pruned(model, batches, prox=HALF, **options):
    compress.prune(model := copy.deepcopy(model), batches, prox, **options)
    return model


def same(first, second, tolerance=0.0):
    assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=tolerance)


def build(name):
    if architectures.BUILDERS[name] is architectures.BUILDERS["ViT"]:
        pytest.importorskip("torchvision")
    return architectures.build(name)


def train(model, batch, optimizer, steps=3):
    for _ in range(steps):
        optimizer.zero_grad()
        (outputs(model, batch) - 1).square().mean().backward()
        optimizer.step()


def with_dead_channels(model, batch, sparsity=0.5, **options):
    """Train until the channels have died, and let BatchNorm's statistics catch up."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "some layers cannot")
        optimizer = ts.sparse_optimizer(
            model, sparsity, 3, pattern="channels", example_input=batch, lr=1e-3, **options
        )
    train(model, batch, optimizer)
    torch.optim.swa_utils.update_bn([batch], model)
    return model.eval()


def with_zeros(model, sparsity=0.9):
    for weight in ts.param_groups(model, select="layers")[0]["params"]:
        weight.data = ts.TopK(sparsity=sparsity).project(weight.data)
    return model.eval()


class Wired(nn.Module):
    """Some modules by name, and a function of the model and its input."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.function(self, x)
