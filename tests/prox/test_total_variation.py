import math

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle
from torch.testing import assert_close

from torch_splitting import TV1D, TV2D, _native


@pytest.fixture(params=[pytest.param("native", marks=pytest.mark.extension), "plain"])
def backend(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(_native, "accepts", lambda x: False)
    else:
        assert _native.accepts(torch.ones(1)), _native.why_inactive("cpu")


def signals(n):
    t = torch.arange(n, dtype=torch.float64)
    noise = torch.randn(n, dtype=torch.float64)
    return torch.stack([noise, noise.cumsum(0), noise.round(), t / n, (t / n) ** 2, (-1) ** t, 0 * t + 0.1])


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("n", [1, 2, 3, 4, 17, 1000])
@pytest.mark.parametrize("weight", [1e-18, 1e-3, 0.5, 20.0, 1e300])
def test_1d_meets_the_optimality_conditions_and_keeps_the_mean(n, weight):
    x = signals(n)
    z = TV1D(weight).prox(x, 1.0)
    assert_close(z.mean(1), x.mean(1), rtol=0, atol=1e-12)
    dual, jumps = (z - x).cumsum(1)[:, :-1], z.diff()
    assert (dual.abs() <= weight + 1e-9).all()
    moved = jumps.abs() > 1e-12
    assert_close(dual[moved], weight * jumps[moved].sign(), rtol=0, atol=1e-9)


@pytest.mark.usefixtures("backend")
def test_1d_keeps_rows_apart_at_any_scale():
    x = torch.randn(2, 3, 50, dtype=torch.float64)
    expected = TV1D(0.5).prox(x, 1.0)
    x[0, 1, 7], x[1, 2, 0], expected[0, 1], expected[1, 2] = math.nan, math.inf, math.nan, math.nan
    for scale in (1e-300, 1.0, 1e307):
        assert_close(TV1D(0.5).prox(scale * x, scale) / scale, expected, equal_nan=True)


@pytest.mark.extension
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_kernel_passes_opcheck(dtype):
    x = torch.randn(3, 9, dtype=dtype)
    torch.library.opcheck(_native.operator("total_variation"), (x, 0.3, torch.empty_like(x)))


@pytest.mark.extension
@pytest.mark.parametrize(
    ("x", "threshold", "out", "message"),
    [
        (torch.ones(3), 1.0, torch.ones(2), "shape"),
        (torch.ones(3), 1.0, torch.ones(3).double(), "dtype"),
        (torch.ones(3).half(), 1.0, torch.ones(3).half(), "float32"),
        (torch.ones(6)[::2], 1.0, torch.ones(3), "contiguous"),
        (torch.ones(3), 1.0, torch.ones(1).expand(3), "contiguous"),
        (torch.ones(()), 1.0, torch.ones(()), "dimension"),
        (torch.ones(3), -1.0, torch.ones(3), "threshold"),
        (torch.ones(3), math.nan, torch.ones(3), "threshold"),
    ],
)
def test_the_kernel_checks_its_arguments(x, threshold, out, message):
    with pytest.raises(RuntimeError, match=message):
        _native.operator("total_variation")(x, threshold, out)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (3, 1), (2, 2), (2, 3), (2, 12, 9)], ids=str)
def test_2d_keeps_the_mean_and_meets_its_tolerance(shape, isotropic):
    x = torch.randn(shape, dtype=torch.float64) + 5
    tight, loose = (TV2D(0.4, isotropic, tolerance) for tolerance in (1e-7, 1e-3))
    best, z = tight.prox(x, 1.0), loose.prox(x, 1.0)
    assert_close(z.mean((-2, -1)), x.mean((-2, -1)))
    least, reached = (tight.value(v) + (v - x).square().sum() / 2 for v in (best, z))
    assert reached - least <= 1e-3 * reached + 1e-15


def test_isotropic_2d_agrees_with_scikit_image():
    x = torch.rand(12, 10, dtype=torch.float64)
    expected = denoise_tv_chambolle(x.numpy(), weight=0.1, eps=0, max_num_iter=3000)
    np.testing.assert_allclose(TV2D(0.1, isotropic=True, tolerance=1e-8).prox(x, 1.0), expected, atol=1e-3)


def test_2d_keeps_images_apart():
    x = torch.randn(3, 6, 5, dtype=torch.float64)
    x[1, 2, 2] = math.nan
    x[2] *= 1e-3
    operator = TV2D(0.3, tolerance=1e-12)
    expected = torch.stack([operator.prox(image, 1.0) for image in x])
    assert_close(operator.prox(x, 1.0), expected, equal_nan=True, rtol=0, atol=1e-5)


def test_2d_warns_when_it_runs_out_of_iterations():
    with pytest.warns(RuntimeWarning, match="max_iter=2"):
        TV2D(0.5, max_iterations=2).prox(torch.randn(16, 16), 1.0)


def test_the_limits_have_the_solvers_names_too():
    assert TV2D(0.5, tol=1e-3, max_iter=7) == TV2D(0.5, tolerance=1e-3, max_iterations=7) != TV2D(0.5)
    with pytest.raises(ValueError, match="tol and tolerance are two spellings"):
        TV2D(0.5, tol=1e-3, tolerance=1e-2)
    with pytest.raises(ValueError, match="max_iter must be 1 or more"):
        TV2D(0.5, max_iter=0)
