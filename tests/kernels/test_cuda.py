"""The CUDA kernels: what can be shown without a GPU, and then what needs one."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_splitting as ts
from tests.kernels.test_agreement import CLOSE, DTYPES, EXACT, after_steps, assert_agree, layouts, shapes
from tests.optim.cases import ADAM, AIDED, PROXIMAL, make_params
from torch_splitting import _native
from torch_splitting.optim._step import batch
from torch_splitting.prox._fusable import passes_self_check

pytestmark = pytest.mark.extension

ROOT = Path(__file__).parents[2]
ELEMENTWISE = [prox for prox in EXACT + CLOSE if not isinstance(prox, ts.TopK | ts.GroupLasso)]


@pytest.fixture
def fresh_trust(monkeypatch):
    monkeypatch.setattr(_native, "_verified", set())
    monkeypatch.setattr(_native, "_distrusted", {})


def plan_of(case, dtype=torch.float32, **options):
    params = make_params(dtype)
    for param in params:
        param.grad = torch.ones_like(param)
    with torch.no_grad():
        return case.build(params, **options)._plan(trace=False)[0]


def passes(plan):
    return batch.passes_self_check(plan.params[0], plan.update, plan.kernel or _native.IDENTITY)


@pytest.mark.skipif(not (torch.version.cuda and shutil.which("nvcc")), reason="needs nvcc and a CUDA torch")
@pytest.mark.skipif(os.environ.get("TORCH_SPLITTING_NO_CUDA") == "1", reason="left out on purpose")
def test_the_library_is_built_and_loads():
    assert _native.why_inactive("cuda") is None
    for name in ("step", "prox", "soft_threshold"):
        assert torch._C._dispatch_has_kernel_for_dispatch_key(f"torch_splitting::{name}", "CUDA")


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
def test_chunks_and_indices_on_the_host(tmp_path):
    flags = ["-std=c++17", "-ffp-contract=off", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    source = Path(__file__).with_name("host") / "emulate_cuda.cpp"
    subprocess.run(["g++", *flags, f"-I{ROOT / 'csrc'}", source, "-o", tmp_path / "emulate"], check=True)
    run = subprocess.run(
        [tmp_path / "emulate"], capture_output=True, text=True, env={"ASAN_OPTIONS": "detect_leaks=0"}
    )
    assert run.stdout == "all threads agree\n", run.stderr


# The first-use comparison does not care which device it is on, so the CPU kernels stand in.
@pytest.mark.usefixtures("fresh_trust")
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_sound_kernels_pass_the_first_use_comparison(dtype):
    assert all(passes(plan_of(case, dtype)) for case in PROXIMAL + AIDED)
    assert all(passes(plan_of(PROXIMAL[0], dtype, prox=prox)) for prox in ELEMENTWISE)
    assert all(passes(plan_of(case, dtype)) for case in ADAM[:2])
    assert all(passes(plan_of(ADAM[0], dtype, prox=p)) for p in [*ELEMENTWISE, ts.GroupLasso(0.1)])
    assert all(passes_self_check(prox.kernel(0.5), torch.zeros(1)) for prox in ELEMENTWISE[1:])


@pytest.mark.usefixtures("fresh_trust")
@pytest.mark.parametrize("fault", ["wrong result", "no launch"])
def test_a_faulty_kernel_gives_way_to_plain_torch(monkeypatch, fault):
    real = _native.step

    def faulty(columns, *formula):
        if fault == "no launch":
            raise RuntimeError("no kernel image is available")
        real(columns, *formula)
        columns[0][-1][-1] += 0.01

    plan = plan_of(PROXIMAL[0], lr=0.0)
    monkeypatch.setattr(_native, "step", faulty)
    with pytest.warns(RuntimeWarning, match="failed their comparison with plain torch on cpu"):
        assert not passes(plan)
    assert not plan_of(PROXIMAL[0])._batches[0].fused
    with pytest.raises(ValueError, match=r"fused=True.*failed their comparison"):
        plan_of(PROXIMAL[0], fused=True)


@pytest.mark.gpu
@pytest.mark.parametrize("prox", ELEMENTWISE, ids=repr)
@given(
    case=st.sampled_from(PROXIMAL),
    dtype=st.sampled_from(DTYPES),
    specs=st.lists(st.tuples(shapes, layouts, layouts), min_size=1, max_size=3),
)
def test_gpu_steps_agree_with_plain_torch_on_the_cpu(prox, case, dtype, specs):
    assert_agree(case, prox, dtype, specs, device="cuda")


@pytest.mark.gpu
@pytest.mark.parametrize("prox", [*ELEMENTWISE, ts.GroupLasso(2.0), ts.GroupLasso(2.0, dim=-1)], ids=repr)
def test_gpu_steps_in_adams_metric_agree_with_plain_torch_on_the_cpu(prox):
    specs = [([37, 650], "contiguous", "contiguous"), ([8, 3, 7, 7], "channels_last", "gaps")]
    fused = after_steps(ADAM[0], prox, torch.float64, specs, True, "cuda")
    torch.testing.assert_close(
        fused, after_steps(ADAM[0], prox, torch.float64, specs, False), check_device=False
    )


@pytest.mark.gpu
def test_gpu_takes_more_tensors_than_one_launch_holds():
    specs = [([size * 311], "contiguous", "offset") for size in range(100)]
    assert_agree(PROXIMAL[0], ts.L1(0.5), torch.float32, specs, device="cuda")


@pytest.mark.gpu
@pytest.mark.parametrize("prox", ELEMENTWISE[1:], ids=repr)
def test_gpu_stand_alone_kernels(prox):
    x = torch.randn(50_003)
    torch.testing.assert_close(prox.prox(x.cuda(), 0.7).cpu(), prox.prox(x, 0.7))


@pytest.mark.gpu
def test_gpu_step_uses_the_current_stream_of_its_device_and_never_waits():
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    param = torch.zeros(1 << 20, device=device)
    param.grad = torch.zeros_like(param)
    optimizer = ts.ProxSGD([param], lr=1.0, prox=ts.L1(0.5), fused=True)
    optimizer.step()  # the first-use comparison does wait
    torch.cuda.synchronize(device)
    torch.cuda.set_sync_debug_mode("error")
    try:
        with torch.cuda.stream(torch.cuda.Stream(device)):
            torch.cuda._sleep(100_000_000)
            param.grad.fill_(-2.0)  # a step on another stream would not see this
            optimizer.step()
    finally:
        torch.cuda.set_sync_debug_mode("default")
    torch.cuda.synchronize(device)
    assert (param == 1.5).all()
