"""A small noisy regression to train on, whose batches depend on the step's number alone."""

import io

import torch
from torch import nn


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(20, 10), nn.Tanh(), nn.Linear(10, 1))


def train(model, optimizer, steps, schedulers=()):
    for step in steps:
        data = torch.randn(16, 21, generator=torch.Generator().manual_seed(step))
        optimizer.zero_grad()
        (model(data[:, :20]) - data[:, :1] - 0.5 * data[:, 20:]).square().mean().backward()
        optimizer.step()
        for scheduler in schedulers:
            scheduler.step()


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def nonzeros(model):
    return [int(model[index].weight.count_nonzero()) for index in (0, 2)]
