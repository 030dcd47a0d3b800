"""What a GPU needs, checked on the meta device, where reading a value raises."""

import functools
import math
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torch_splitting as ts
from tests.optim.cases import CASES, assert_identical, everything, make_params, train
from torch_splitting import _native
from torch_splitting._core import numerics
from torch_splitting._core.devices import moved
from torch_splitting.prox._selection import _kth_largest_by_topk

ROOT = Path(__file__).parents[2]
ONES = torch.ones(4, 8)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.uploads, self.dtypes = set(), 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.names.add(func.overloadpacket.__name__)
        if isinstance(result, torch.Tensor):
            self.dtypes.add(result.dtype)
            self.uploads += result.is_meta and any(
                isinstance(a, torch.Tensor) and a.is_cpu and a.dim() for a in args
            )
        return result


def second_step_on_meta(prox):
    params = [torch.ones(4, 8, device="meta") for _ in range(1 if isinstance(prox, ts.FixedSupport) else 2)]
    for param in params:
        param.grad = torch.ones_like(param)
    optimizer = ts.SDR(params, prox=prox)
    optimizer.step()
    with Recorder() as recorder:
        optimizer.step()
    return recorder


@pytest.mark.parametrize("options", [{}, {"scope": "group"}, {"scope": "group", "floor": 0.1}], ids=str)
@pytest.mark.parametrize("sparsity", [0.2, 0.8])
def test_top_k_selects_in_many_blocks_and_never_waits(options, sparsity):
    names = second_step_on_meta(ts.TopK(sparsity=sparsity, **options)).names
    assert "topk" in names
    assert not names & {"kthvalue", "sort", "_local_scalar_dense", "nonzero", "bincount"}


@given(st.lists(st.sampled_from([0.0, 1.0, 2.0, 2.5, math.inf, math.nan]), min_size=1, max_size=9), st.data())
def test_that_selection_finds_what_sorting_does(values, data):
    sizes, k = torch.tensor(values), data.draw(st.integers(1, len(values)))
    assert_identical(_kth_largest_by_topk(sizes, k), sizes.sort(descending=True).values[k - 1])


@pytest.mark.parametrize(
    "prox",
    [
        ts.WeightedL1(ONES),
        ts.Box(-ONES, 1.0),
        ts.Shifted(ts.L1(1.0), ONES),
        ts.L2Ball(1.0, ONES),
        ts.Hyperplane(ONES),
        ts.IndexedGroupLasso([1.0, 2.0], [[0, 1], [2]]),
        ts.FixedSupport(ONES.bool()),
    ],
    ids=lambda prox: type(prox).__name__,
)
def test_an_operators_tensors_are_uploaded_once(prox):
    assert second_step_on_meta(prox).uploads == 0


def test_a_tensor_that_is_edited_is_uploaded_again():
    weights, meta = torch.ones(3), torch.device("meta")
    first = moved(weights, meta)
    assert moved(weights, meta) is first
    assert moved(weights.mul_(2), meta) is not first


@pytest.mark.parametrize("case", CASES, ids=str)
def test_capturing_a_step_in_a_cuda_graph_is_refused(case, monkeypatch):
    before = everything(optimizer := case.build(params := make_params()))
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="CUDA graph cannot capture"):
        train(optimizer, params, 1)
    assert_identical(everything(optimizer), before)


def test_a_device_without_float64_is_not_asked_for_it(monkeypatch):
    class Writer:
        add_scalar = flush = lambda *_: None

        def add_histogram(self, tag, values, step):
            recorder.dtypes.add(values.dtype)

    monkeypatch.setattr(numerics, "WITHOUT_FLOAT64", ("cpu",))
    optimizer = torch.optim.SGD(params := make_params())
    with Recorder() as recorder, ts.Monitor(optimizer, Writer(), histograms=True):
        train(optimizer, params, 1)
        ts.solvers.LinearMap(ONES.mv, ONES.T.mv).check(ONES[0])
        ts.solvers.LeastSquares(ONES.long(), ONES[:, 0].long())
    assert torch.float64 not in recorder.dtypes


def test_a_failed_build_is_kept_shown_and_announced_once(tmp_path, monkeypatch):
    broken = {"CXX": "/no/compiler", "CC": "/no/compiler", "TORCH_SPLITTING_NO_CUDA": "1"}
    for name in ("REQUIRE_EXTENSION", "NO_EXTENSION", "DISABLE_EXTENSION"):
        monkeypatch.delenv(f"TORCH_SPLITTING_{name}", raising=False)
    for name, value in broken.items():
        monkeypatch.setenv(name, value)
    folders = f"--build-lib={tmp_path}", f"--build-temp={tmp_path / 'temp'}"
    subprocess.run(
        [sys.executable, "setup.py", "-q", "build_ext", *folders], cwd=ROOT, check=True, capture_output=True
    )

    monkeypatch.setattr(_native, "__file__", str(tmp_path / "torch_splitting" / "_native.py"))
    for cached in ("why_inactive", "announce_fallback"):
        monkeypatch.setattr(_native, cached, functools.cache(getattr(_native, cached).__wrapped__))
    assert "the build failed" in ts.backends()["cpu"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        for fused in (False, None, None):
            train(ts.SDR(params := make_params(), fused=fused), params, 2)
            assert len(caught) == (fused is None)
    assert "plain torch" in str(caught[0].message)
    assert "--no-build-isolation" in str(caught[0].message)


def test_a_dense_gradient_that_is_lazily_negated_keeps_its_sign():
    param = torch.zeros(5, 3)
    param.grad = torch._neg_view(torch.ones(5, 3))
    ts.ProxSGD([param], lr=1.0).step()
    assert (param == 1).all()


def test_a_subclass_anywhere_in_a_group_sees_its_update():
    class Counting(torch.nn.Parameter):
        calls = 0

        @classmethod
        def __torch_function__(cls, func, types, args=(), kwargs=None):
            cls.calls += func is torch.Tensor.sub_
            with torch._C.DisableTorchFunctionSubclass():
                return func(*args, **(kwargs or {}))

    params = [torch.nn.Parameter(torch.zeros(3)), Counting(torch.zeros(3))]
    for param in params:
        param.grad = torch.ones(3)
    optimizer = ts.ProxSGD(params, lr=1.0)
    optimizer.step()
    optimizer.step()
    assert (Counting.calls, params[1].tolist()) == (2, [-2.0] * 3)
