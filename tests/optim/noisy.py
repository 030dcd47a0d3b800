"""A nonconvex problem with known constants: f(x) = Σ x²/(1 + x²), with L = 2 and f* = 0."""

import math

import torch

LIPSCHITZ, SIGMA = 2.0, 0.2
START = 3**-0.5  # where the slope is steepest
DISTANCE = math.sqrt(2 * 0.5 / LIPSCHITZ)  # f is 1/2 at the start, in two variables
CONSTANTS = {"lipschitz": LIPSCHITZ, "sigma": SIGMA, "distance": DISTANCE}


def start():
    return torch.full((2,), START, dtype=torch.float64, requires_grad=True)


def noise():
    return SIGMA / math.sqrt(2) * torch.randn(2, dtype=torch.float64)


def sampled_loss(x):
    return (1 - 1 / (1 + x * x) + noise() * x).sum()


def gradient(x):
    return 2 * x.detach() / (1 + x.detach() ** 2) ** 2


def squared_gradient(x):
    return float(gradient(x).square().sum())
