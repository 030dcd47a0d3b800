"""What every operator owes. Its traits choose which of these apply."""

import copy
import dataclasses
import io
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_splitting as ts
from tests.prox.cases import CASES, SHAPE
from torch_splitting.prox import formulas
from torch_splitting.prox._builtin import REGISTRY, from_data, is_builtin, to_data

DTYPES = [torch.float64, torch.float32, torch.bfloat16, torch.float16]


def over(condition=lambda case: True):
    return pytest.mark.parametrize("case", [case for case in CASES if condition(case)], ids=str)


def is_convex(case):
    return bool(case.penalty or case.constraints)


def is_set(case):
    return isinstance(case.operator, ts.Set)


def draw(scale=1.0, dtype=torch.float64):
    return (scale * torch.randn(SHAPE, dtype=torch.float64)).to(dtype)


def solve(case, objective):
    z = cp.Variable(SHAPE)
    problem = cp.Problem(cp.Minimize(objective(z)), case.constraints(z) if case.constraints else [])
    problem.solve(cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return z.value, problem.value


def penalty(case, z):
    """Return h(z) by the independent statement, which also has to find z feasible."""
    z = z.numpy()
    if case.distance:
        assert case.distance(z) <= 1e-12
    for constraint in case.constraints(cp.Constant(z)) if case.constraints else []:
        assert np.max(constraint.violation()) <= 1e-9
    if case.penalty:
        return float(case.penalty(cp.Constant(z)).value)
    return float(case.scalar(z).sum()) if case.scalar else 0.0


def test_every_operator_has_a_case():
    exported = [getattr(ts.prox, name) for name in ts.prox.__all__]
    classes = {cls for cls in exported if isinstance(cls, type) and issubclass(cls, ts.Prox)}
    classes |= {cls for cls in REGISTRY.values() if cls.__module__.startswith("torch_splitting.")}
    assert classes - {type(case.operator) for case in CASES} == {ts.Prox, ts.Set}


@over()
def test_every_case_has_an_oracle_that_matches_its_traits(case):
    assert is_convex(case) + bool(case.scalar) + bool(case.distance) == 1
    assert case.operator.convex == is_convex(case)


@over(is_convex)
def test_convex_prox_is_optimal_against_cvxpy(case):
    for scale, step in [(0.2, 0.1), (1.5, 0.8), (3.0, 6.0)]:
        x = draw(scale)

        def objective(z, x=x, step=step):
            return (case.penalty(z) if case.penalty else 0) + cp.sum_squares(z - x.numpy()) / (2 * step)

        expected, least = solve(case, objective)
        z = case.operator.prox(x, step)
        assert penalty(case, z) + (z - x).square().sum() / (2 * step) <= least + 1e-6 * (1 + least)
        np.testing.assert_allclose(z, expected, atol=2e-3)


@over(lambda case: case.scalar)
@pytest.mark.parametrize("step", [0.01, 0.5, 1.0, 2.7, 3.0, 4.0, 4.7, 20.0])
def test_nonconvex_prox_is_the_global_minimiser(case, step):
    x, grid = np.linspace(-12, 12, 481), np.arange(-2400, 2401) / 200
    least = (case.scalar(grid) + (grid - x[:, None]) ** 2 / (2 * step)).min(1)
    z = case.operator.prox(torch.tensor(x), step).numpy()
    assert (case.scalar(z) + (z - x) ** 2 / (2 * step) <= least + 1e-9).all()


@over(lambda case: case.distance)
def test_nonconvex_projection_is_nearest_even_under_ties(case):
    for x in (draw(), draw(), draw().round(), draw().sign(), torch.ones(SHAPE, dtype=torch.float64)):
        z = case.operator.project(x) if is_set(case) else case.operator.prox(x, 1.0)
        assert penalty(case, z) == 0
        excess = (z - x).square().sum().item() - case.distance(x.numpy())
        assert -1e-9 <= excess <= 1e-9 + case.slack * x.square().sum()


@over()
def test_value_matches_the_definition(case):
    z = case.operator.prox(draw(3.0), 0.3)
    value = case.operator.value(z)
    assert value.shape == ()
    assert value.item() == pytest.approx(penalty(case, z), abs=1e-9)
    assert case.operator.value_group([z]).item() == pytest.approx(value.item())


@over(is_convex)
def test_convex_prox_is_firmly_nonexpansive(case):
    for scale in (0.05, 0.3, 1.0, 3.0, 10.0):
        x = draw(2.0)
        y = x + draw(scale)
        moved = case.operator.prox(x, 0.7) - case.operator.prox(y, 0.7)
        assert moved.square().sum() <= (moved * (x - y)).sum() + 1e-7


@over(is_set)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_projection_is_feasible_and_idempotent_from_any_distance(case, dtype):
    operator, limits = case.operator, torch.finfo(dtype)
    for scale in (0.0, 1e-3, 1.0, 1e3, limits.max**0.5, limits.max / 100):
        for x in (draw(scale, dtype), (draw() + scale).to(dtype), (draw() - scale).to(dtype)):
            z = operator.project(x)
            assert operator.contains(z), scale
            assert operator.value(z) == 0
            assert operator.value_group([z]) == 0
            assert_close(operator.project(z), z, rtol=0, atol=30 * limits.eps * z.abs().max().item())


@over(lambda case: is_set(case) or case.constraints)
@pytest.mark.parametrize("scale", [10.0, 1e30])
def test_points_outside_have_infinite_value(case, scale):
    x = draw(scale, torch.float32)
    assert max(case.operator.value(x), case.operator.value(-x)) == math.inf
    if is_set(case):
        assert not (case.operator.contains(x) and case.operator.contains(-x))


@over(lambda case: is_set(case) and case.operator.bounded)
def test_linear_oracle_solves_the_linear_program(case):
    for direction in (draw(), draw().round(), draw(0.0)):
        _, least = solve(case, lambda z, d=direction: cp.sum(cp.multiply(d.numpy(), z)))
        for scale in (1.0, 1e-200, 1e200):
            vertex = case.operator.lmo(scale * direction)
            assert penalty(case, vertex) == 0
            assert (vertex * direction).sum().item() == pytest.approx(least, abs=1e-6)
    direction[1, 2] = math.nan
    assert case.operator.lmo(direction).isnan().any()
    assert case.operator.lmo(draw(dtype=torch.bfloat16)).dtype == torch.bfloat16


@over(lambda case: is_set(case) and not case.operator.bounded)
def test_an_unbounded_set_refuses_a_linear_oracle(case):
    with pytest.raises(ValueError, match="bounded"):
        case.operator.lmo(draw())


@over()
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_prox_returns_a_new_tensor_of_the_same_kind(case, dtype):
    x = draw(2.0, dtype).T.contiguous().T
    before = x.clone()
    for step in (0.0, 0.5):
        z = case.operator.prox(x, step)
        tolerance = 16 * torch.finfo(dtype).eps
        expected = case.operator.prox(x.double().contiguous(), step).to(dtype)
        assert_close(z, expected, rtol=tolerance, atol=tolerance)
        assert_close(case.operator.prox_group([x], step), [z], rtol=0, atol=0)
        z.fill_(7)
        assert torch.equal(x, before)


@over()
def test_step_zero_enforces_constraints_and_nothing_else(case):
    x = draw(2.0)
    z = case.operator.prox(x, 0.0)
    if case.constraints or case.distance:
        assert_close(z, case.operator.prox(x, 1e-12))
    else:
        assert_close(z, x, rtol=0, atol=1e-15)


@over()
@pytest.mark.parametrize("dtype", DTYPES[:3], ids=str)
def test_nan_stays_nan(case, dtype):
    for step in (0.0, 1.0, 1e6):
        for broken in (torch.eye(*SHAPE).bool(), torch.arange(12).view(SHAPE) == 6, draw() < math.inf):
            x = draw(0.1, dtype).masked_fill(broken, math.nan)
            assert case.operator.prox(x, step)[broken].isnan().all()
    if is_set(case):
        assert not case.operator.contains(draw().masked_fill(torch.arange(12).view(SHAPE) == 6, math.nan))


@over()
@pytest.mark.parametrize("dtype", DTYPES[:2], ids=str)
def test_extreme_inputs_and_steps_give_finite_results(case, dtype):
    limits = torch.finfo(dtype)
    for scale in (0.0, limits.tiny, limits.max**0.5, limits.max / 100):
        for step in (0.0, 1e-30, 1.0, 1e30):
            assert case.operator.prox(draw(scale, dtype), step).isfinite().all(), (scale, step)
    x = draw(dtype=dtype)
    x[0, 0] = math.inf
    assert case.operator.prox(x, 1.0).shape == SHAPE  # whatever comes out, an optimizer's step must finish


@over(lambda case: case.any_shape)
@pytest.mark.parametrize("shape", [(0, 4), (3, 0), (0, 0, 2), (3, 4, 1), (3, 4, 2, 2)], ids=str)
def test_empty_and_higher_tensors(case, shape):
    z = case.operator.prox(torch.randn(shape), 0.5)
    assert z.shape == shape
    assert case.operator.value(z).isfinite()
    if is_set(case) and case.operator.bounded:
        assert case.operator.contains(case.operator.lmo(z))


@over(lambda case: not case.any_shape)
def test_a_shape_that_does_not_fit_is_refused(case):
    with pytest.raises(ValueError, match="shape"):
        case.operator.check_group([torch.ones(2, 3)])
    with pytest.raises(ValueError, match="shape"):
        case.operator.prox(torch.ones(2, 3), 1.0)


@over(lambda case: case.operator.separable)
def test_a_separable_operator_acts_on_pieces_alike(case):
    x = draw(2.0)
    pieces = [case.operator.prox(piece, 0.5) for piece in x.flatten().split(5)]
    assert_close(torch.cat(pieces).view(SHAPE), case.operator.prox(x, 0.5))


@over(lambda case: case.operator.kernel(1.0))
def test_the_kernel_is_the_prox(case):
    x = draw(2.0)
    assert_close(formulas.evaluate(case.operator.kernel(0.5), x), case.operator.prox(x, 0.5))


@over()
@pytest.mark.filterwarnings("ignore:ProxSGD keeps no dense copy")
@pytest.mark.parametrize("fused", [False, pytest.param(None, marks=pytest.mark.extension)])
def test_an_optimizer_applies_the_prox_and_fuses_what_has_a_kernel(case, fused):
    x = draw(2.0).requires_grad_()
    x.grad = draw()
    expected = case.operator.prox(x.detach() - 0.5 * x.grad, 0.5)
    insist = fused is None and case.operator.kernel(0.5) is not None
    ts.ProxSGD([x], lr=0.5, prox=case.operator, fused=insist or fused).step()
    assert_close(x.detach(), expected)


@over()
def test_autograd_sees_the_derivative_of_the_prox(case):
    x, direction, weights = draw(2.0).requires_grad_(), draw(), draw()
    (gradient,) = torch.autograd.grad(case.operator.prox(x, 0.5), x, weights)
    up, down = (case.operator.prox(x.detach() + h * direction, 0.5) for h in (1e-5, -1e-5))
    expected = ((up - down) * weights).sum() / 2e-5
    assert (gradient * direction).sum().item() == pytest.approx(expected.item(), abs=1e-3)


@over()
def test_bad_calls_are_refused(case):
    with pytest.raises(TypeError, match="floating"):
        case.operator.prox(torch.ones(SHAPE, dtype=torch.int64), 1.0)
    if not is_set(case):
        with pytest.raises(ValueError, match="step"):
            case.operator.prox(draw(), -1.0)


@over()
def test_bad_arguments_are_refused_by_name(case):
    for field in dataclasses.fields(case.operator):
        for bad in (math.nan, "a lot"):
            with pytest.raises((TypeError, ValueError), match=f"{field.name}|element-wise"):
                dataclasses.replace(case.operator, **{field.name: bad})


@over()
def test_operators_are_immutable_values_that_survive_a_checkpoint(case):
    operator, x, file = case.operator, draw(), io.BytesIO()
    with pytest.raises(dataclasses.FrozenInstanceError):
        operator.weight = 1.0
    assert is_builtin(operator)
    assert repr(operator).startswith(type(operator).__name__ + "(")
    torch.save(to_data(operator), file)
    file.seek(0)
    loaded = from_data(torch.load(file, weights_only=True))
    for twin in (loaded, copy.deepcopy(operator), pickle.loads(pickle.dumps(operator))):
        assert twin == operator
        assert hash(twin) == hash(operator)
        assert torch.equal(twin.prox(x, 0.5), operator.prox(x, 0.5))


@over(lambda case: not case.operator.joint)
def test_a_subclass_is_never_bypassed(case):
    method = "project" if is_set(case) else "prox"
    own = copy.copy(case.operator)
    object.__setattr__(own, "__class__", type("Own", (type(own),), {method: lambda _, x, *step: x + 7}))
    x = draw()
    for operator in (
        own,
        ts.Scaled(own, 2),
        ts.PlusL2(own, 0),
        ts.Shifted(own, 0),
        ts.Scaled(ts.Scaled(own, 1), 1),
    ):
        assert_close(operator.prox_group([x], 0.5), [x + 7])
        assert_close(operator.prox(x, 0.5), x + 7)
