"""The registered operators, called directly."""

import pytest
import torch

from torch_splitting import _native

pytestmark = pytest.mark.extension


def step_arguments(**changes):
    arguments = {
        "params": [torch.ones(2, 3), torch.ones(4)],
        "grads": [torch.ones(2, 3), torch.ones(4)],
        "states": [torch.ones(2, 3), torch.ones(4)],
        "compensations": [],
        "weights": [],
        "rule": "sdr_at_z",
        "rule_coefficients": [0.5, 0.0, 0.9, 0.1],
        "prox": "elastic_net",
        "prox_coefficients": [0.1, 1.0],
        "affine": [1.0, 0.0, 0.0],
        "dim": 0,
    }
    return arguments | changes


def second(tensor):
    return [torch.ones(2, 3), tensor]


def freed():
    tensor = torch.ones(4)
    tensor.untyped_storage().resize_(4)
    return tensor


def test_the_extension_is_built():
    assert _native.why_inactive("cpu") is None


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("step", tuple(step_arguments().values())),
        ("prox", (torch.zeros(5), torch.randn(5), [torch.rand(5)], "weighted_l1", [0.5], [1.0, 0.0, 0.0], 0)),
        ("soft_threshold", (torch.zeros(5), torch.randn(5), 0.5)),
        ("keep_largest", ([torch.randn(5), torch.randn(2, 2)], 3)),
    ],
)
def test_opcheck(name, arguments):
    assert set(torch.library.opcheck(_native.operator(name), arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"grads": second(torch.ones(3))}, "gradient has the wrong shape at position 1"),
        (lambda: {"grads": second(torch.ones(4).double())}, "gradient has the wrong dtype"),
        (lambda: {"grads": second(freed())}, "gradient is larger than its storage"),
        (lambda: {"grads": [torch.ones(2, 3)]}, "expected 2 gradients, got 1"),
        (lambda: {"states": second(torch.ones(400))}, "state has the wrong shape"),
        (lambda: {"states": second(torch.ones(1).expand(4))}, "state has elements that share memory"),
        (lambda: {"states": []}, "expected 2 state tensors"),
        (lambda: {"compensations": second(torch.ones(4))}, "expected 0 compensation"),
        (lambda: {"params": second(torch.ones(4).half())}, "parameter has the wrong dtype"),
        (lambda: {"params": [torch.ones(2, 3).long(), torch.ones(4).long()]}, "dtype must be"),
        (lambda: {"rule": "lion"}, "unknown rule 'lion'"),
        (lambda: {"prox": "l7"}, "unknown prox 'l7'"),
        (lambda: {"rule_coefficients": [0.5] * 20}, "expected 4 rule coefficients"),
        (lambda: {"prox_coefficients": []}, "expected 2 prox coefficients"),
        (lambda: {"affine": [1.0]}, "expected 3 affine"),
        (lambda: {"prox": "weighted_l1", "prox_coefficients": [1.0]}, "expected 2 weight tensors"),
        (lambda: {"prox": "group_lasso", "prox_coefficients": [1.0], "dim": 1}, "dim 1 is out of range"),
    ],
)
def test_step_checks_everything_before_it_writes(changes, message):
    arguments = step_arguments(**changes())
    with pytest.raises(RuntimeError, match=message):
        _native.operator("step")(**arguments)
    assert all((tensor == 1).all() for tensor in arguments["params"] + arguments["states"])


def test_the_other_operators_check_their_arguments():
    with pytest.raises(RuntimeError, match="wrong shape"):
        _native.operator("soft_threshold")(torch.zeros(9), torch.ones(2), 0.5)
    with pytest.raises(RuntimeError, match="threshold must be 0 or more"):
        _native.operator("soft_threshold")(torch.zeros(2), torch.ones(2), -0.5)
    with pytest.raises(RuntimeError, match="k must be 0 or more"):
        _native.operator("keep_largest")([torch.ones(2)], -1)
    with pytest.raises(RuntimeError, match="differ in device or dtype"):
        _native.operator("keep_largest")([torch.ones(2).double(), torch.ones(2)], 1)
