"""The only module that knows about the compiled extension.

The kernels are libraries that register operators under `torch.ops.torch_splitting`, one library for
each device type. Every operator writes into its arguments and returns nothing.
"""

import functools
import importlib
import itertools
import os
import sysconfig
import warnings
from collections.abc import Callable, Hashable, Sequence
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import increment_version

from torch_splitting._core import shards
from torch_splitting._core.devices import moved

DISABLE = "TORCH_SPLITTING_DISABLE_EXTENSION"
DEVICE_TYPES = ("cpu", "cuda")
FULL_PRECISION = (torch.float32, torch.float64)
HALF_PRECISION = (torch.bfloat16, torch.float16)

_verified: set[tuple[torch.device, Hashable]] = set()
_distrusted: dict[torch.device, str] = {}


class Kernel(NamedTuple):
    """A prox at one step size, as the kernels take it: z = c + name(a·x + b), with `affine` = (a, b, c).

    Attributes:
        name: A formula of csrc/prox.h or csrc/metric.h, "group_lasso" or "metric group_lasso".
        coefficients: The fields of that formula, in order.
        weights: One more operand for each element, which broadcasts to the shape of x.
        dim: The dimension whose slices are the groups of a group lasso.
        affine: The change of variables that the combinators amount to.
    """

    name: str
    coefficients: tuple[float, ...] = ()
    weights: Tensor | None = None
    dim: int | None = None
    affine: tuple[float, float, float] = (1.0, 0.0, 0.0)


IDENTITY = Kernel("identity")
# Lists of one length: parameters, gradients, each state of a rule and, for 16 bits, the compensations.
Columns = list[list[Tensor]]


@functools.cache
def why_inactive(device_type: str) -> str | None:
    """Load the kernels for a device type. Return None, or the reason why they cannot be used."""
    if device_type not in DEVICE_TYPES:
        return f"there are no kernels for {device_type} tensors"
    if os.environ.get(DISABLE) == "1":
        return f"{DISABLE}=1 is set"
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        return "the extension does not support a free-threaded Python"
    if device_type == "cuda" and torch.version.cuda is None:
        return "this torch was built without CUDA"
    if device_type == "cuda" and (reason := why_inactive("cpu")):  # the CPU library holds the schemas
        return f"they need the CPU kernels, and {reason}"
    paths = [Path(__file__).with_name(f"_kernels_{device_type}{suffix}") for suffix in EXTENSION_SUFFIXES]
    path = next((path for path in paths if path.exists()), None)
    if path is None and (log := Path(__file__).with_name(f"_kernels_{device_type}.log")).exists():
        return f"the build failed: {log.read_text(encoding='utf-8').strip()}"
    if path is None:
        needs = "a C++ compiler" if device_type == "cpu" else "nvcc and a CUDA build of torch"
        return f"the extension was not built (that takes {needs}; `pip install -v` shows the build's output)"
    try:
        torch.ops.load_library(str(path))
    except OSError as error:
        return f"{path.name} did not load: {error.__cause__ or error}"
    return None


def backends() -> dict[str, str | None]:
    """Map "cpu" and "cuda" to None if their kernels are active, or else to the reason why not."""
    reasons = {device_type: why_inactive(device_type) for device_type in DEVICE_TYPES}
    if reasons["cuda"] is None and not torch.cuda.is_available():
        reasons["cuda"] = "they are built and loaded, but there is no CUDA device"
    return reasons


@functools.cache
def announce_fallback(device_type: str) -> None:
    """Warn, once, if a device type that has kernels is without them, and not on purpose."""
    if (
        device_type in DEVICE_TYPES
        and os.environ.get(DISABLE) != "1"
        and (reason := why_inactive(device_type))
    ):
        message = f"steps on {device_type} tensors run in plain torch, several times slower, because {reason}"
        warnings.warn(f"{message}\nfused=False silences this warning.", RuntimeWarning, stacklevel=1)


def why_unsupported(device: torch.device, dtype: torch.dtype) -> str | None:
    """Return None if the kernels take tensors of this kind, or else the reason."""
    if dtype not in FULL_PRECISION + HALF_PRECISION:
        return f"there are no kernels for {dtype}"
    return why_inactive(device.type) or _distrusted.get(device)


def verified(device: torch.device, key: Hashable, trial: Callable[[bool], Sequence[Tensor]]) -> bool:
    """Whether `trial(fused=True)` gives what `trial(fused=False)` does. Each key is tried once a device.

    If not, this warns, and no kernel is used on that device again.
    """
    if (device, key) not in _verified and device not in _distrusted:
        expected = trial(False)
        try:
            torch.testing.assert_close(trial(True), expected, rtol=1e-4, atol=1e-5)
            _verified.add((device, key))
        except (AssertionError, RuntimeError) as error:
            _distrusted[device] = f"the kernels failed their comparison with plain torch on {device}"
            warnings.warn(
                f"{_distrusted[device]}, which runs instead. {key}: {error}", RuntimeWarning, stacklevel=2
            )
    return device not in _distrusted


def samples(device: torch.device, dtype: torch.dtype, seed: int) -> list[Tensor]:
    """Return tensors for a trial, which reach over several blocks, end in part vectors and are misaligned."""
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(20_011, generator=generator, dtype=torch.float32, device="cpu").to(device, dtype)
    return list(values.split([17_003, 1, 3_007]))


def for_any_shape(kernel: Kernel) -> Kernel:
    """Return a kernel of the same kind that fits the tensors of a trial."""
    return kernel._replace(weights=None if kernel.weights is None else torch.tensor(0.5))


def accepts(x: Tensor, device_types: Sequence[str] = ("cpu",)) -> bool:
    """Whether a stand-alone kernel may stand in for torch operations on `x`, unseen by autograd."""
    return (
        not torch.compiler.is_compiling()
        and type(x) in (Tensor, torch.nn.Parameter)
        and x.dtype in FULL_PRECISION
        and x.layout is torch.strided
        and not (x.requires_grad and torch.is_grad_enabled())
        and torch._C._functorch.maybe_current_level() is None
        and torch.autograd.forward_ad.unpack_dual(x).tangent is None
        and x.device.type in device_types
        and why_unsupported(x.device, x.dtype) is None
    )


def operator(name: str) -> Callable[..., None] | None:
    """Return an operator of the CPU library, or None if the library is not active."""
    return None if why_inactive("cpu") else getattr(torch.ops.torch_splitting, name).default


def has_formula(kernel: Kernel, device: torch.device) -> bool:
    """Whether the kernels for this device know a prox. Only the CPU has the group lasso outside a metric."""
    return kernel.name != "group_lasso" or device.type == "cpu"


def why_not_fused(param: Tensor, grad_dtype: torch.dtype, kernel: Kernel) -> str | None:
    """Return None if `step` can update this parameter, or else the reason."""
    if type(param) not in (torch.nn.Parameter, Tensor) and not shards.is_sharded(param):
        return f"a parameter is a {type(param).__name__}, whose memory the kernels cannot read"
    if grad_dtype != param.dtype:
        return f"a {param.dtype} parameter has a {grad_dtype} gradient"
    if not has_formula(kernel, param.device):
        return f"{kernel.name} has no kernel for {param.device.type} tensors"
    return why_unsupported(param.device, param.dtype)


def step(columns: Columns, rule: str, coefficients: tuple[float, ...], kernel: Kernel) -> None:
    """Run a rule of csrc/rules.h and then a prox, in place, on tensors of one device and dtype."""
    params, grads, *states = columns
    compensations = states.pop() if params[0].dtype in HALF_PRECISION else []
    tensors = params, grads, list(itertools.chain(*states)), compensations, _weights(kernel, params)
    torch.ops.torch_splitting.step.default(*tensors, rule, coefficients, *_formula(kernel))
    increment_version(params)  # or autograd would not notice that a saved graph is stale


def bind(
    params: list[Tensor], state: Any, keys: tuple[str, ...], rule: tuple[Any, ...], kernel: Kernel
) -> Any:
    """Return a call that does what `step` does, by the short way in (csrc/cpu/direct.cpp), or else None.

    It looks up the gradients and the state itself, and takes CPU tensors that fit together and need no copy.
    Their memory must stay where it is until the call. A profiler cannot see it, so it declines under one.
    """
    if torch.autograd._profiler_enabled():
        return None
    compensated, weights = params[0].dtype in HALF_PRECISION, _weights(kernel, params)
    bound = _module().bind(params, state, keys, compensated, weights, *rule, *_formula(kernel))
    return bound and functools.partial(_run_bound, bound, params)


def _run_bound(bound: object, params: list[Tensor]) -> None:
    _module().run(bound)
    increment_version(params)


@functools.cache
def _module() -> ModuleType:
    return importlib.import_module("torch_splitting._kernels_cpu")


def prox(kernel: Kernel, x: Tensor) -> Tensor:
    """Return the prox of a tensor that `accepts` has passed."""
    out = torch.empty_like(x)
    if kernel.name == "elastic_net" and kernel.coefficients[1] == 1 and kernel.affine == IDENTITY.affine:
        torch.ops.torch_splitting.soft_threshold.default(out, x, kernel.coefficients[0])
    else:
        torch.ops.torch_splitting.prox.default(out, x, _weights(kernel, [x]), *_formula(kernel))
    return out


def selection_memory(count: int) -> Tensor:
    """Return a blank place in which `keep_largest_` notes its cuts among so many tensors."""
    return torch.zeros(count + 1, 2, dtype=torch.int64, device="cpu")


def keep_largest_(
    tensors: Sequence[Tensor],
    k: int,
    floors: Sequence[int],
    power: float | None,
    memory: Tensor | None = None,
) -> None:
    """Zero all but the k largest magnitudes among CPU tensors of one dtype, as a `Selection` says.

    With the `memory` of the last call, it is quicker where little has changed. The result is the same.
    """
    torch.ops.torch_splitting.keep_largest.default(tensors, k, floors, power, memory)
    increment_version(tensors)


def least_squares(matrix: Tensor, x: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Return Ax − b and Aᵀ(Ax − b), in one pass over a contiguous matrix that `accepts` has passed."""
    misfit, gradient = torch.empty_like(b), torch.empty_like(x)
    torch.ops.torch_splitting.least_squares.default(matrix, x, b, misfit, gradient)
    return misfit, gradient


class SparseMatrix:
    """A layer as csrc/cpu/sparse_linear.h holds it. That takes addresses, so this checks the tensors."""

    def __init__(self, weight: Tensor, level: int = 3) -> None:
        weight = _floats(weight)
        self._rows, self._columns = weight.shape
        self._level = level
        self._packed = _module().pack(weight.data_ptr(), *weight.shape)
        self._multiply = _module().multiply

    def times(self, x: Tensor, bias: Tensor | None, planar: bool) -> Tensor | None:
        """Return x·Wᵀ + bias along the last dimension, or if `planar` along the middle one of three.

        Return None unless the tensors are contiguous, in float32, on the CPU and of the right shapes.
        """
        shape, address = [*x.shape], _address_of_floats(x)
        if not address or shape[-1 - planar] != self._columns:
            return None
        offsets = 0 if bias is None else _address_of_floats(bias)
        if bias is not None and not (offsets and bias.numel() == self._rows):
            return None
        images, samples = (shape[0], shape[2]) if planar else (1, x.numel() // self._columns)
        shape[-1 - planar] = self._rows
        y = x.new_empty(*shape)
        self._multiply(self._packed, address, offsets, y.data_ptr(), images, samples, planar, self._level)
        return y


def _address_of_floats(x: Tensor) -> int:
    """Return where a tensor's elements lie, or 0 unless they are an array of float32 on the CPU."""
    if type(x) is Tensor and x.dtype is torch.float32 and x.is_cpu and x.is_contiguous() and not x.is_neg():
        return x.data_ptr()
    return 0


class LinearSolver:
    """The solver of csrc/cpu/linear/solver.h. That takes addresses, so this checks and holds the tensors.

    Args:
        matrix: The values, the row indices and the column starts of a CSC matrix. Or a dense transpose alone.
        targets: A number or a label for each row.
        sample_weights: One above 0 for each row.
        weights: Columns × outputs in float64, with any intercepts last. It is the start, and takes the
            results.
        blocks: The starts and the members of the penalty's blocks, and their factors of l1 and of l2.
        squared: Whether the loss is that of least squares, and not the logistic one.
        intercept: Whether there are intercepts.
        positive: Whether the penalised weights must not be negative.

    Attributes:
        norms: The weighted norm of each column, and that of a column of ones.
    """

    def __init__(
        self,
        matrix: Sequence[Tensor],
        targets: Tensor,
        sample_weights: Tensor,
        weights: Tensor,
        blocks: Sequence[Tensor],
        *,
        squared: bool,
        intercept: bool,
        positive: bool,
    ) -> None:
        height, width, outputs = len(targets), len(weights) - intercept, weights.shape[1]
        block_starts, members, l1_factors, l2_factors = blocks
        block_count, is_sparse = len(l1_factors), len(matrix) > 1
        stored = matrix[0].numel() if is_sparse else height * width
        self.norms = torch.empty(width + 1, dtype=torch.float64, device="cpu")
        self._held: list[Tensor] = []
        addresses = (
            self._hold(matrix[0], torch.float64, stored),
            self._hold(matrix[1], torch.int32, stored) if is_sparse else 0,
            self._hold(matrix[2], torch.int64, width + 1) if is_sparse else 0,
            self._hold(targets, torch.float64, height),
            self._hold(sample_weights, torch.float64, height),
            self._hold(block_starts, torch.int64, block_count + 1),
            self._hold(members, torch.int64, width * outputs),
            self._hold(l1_factors, torch.float64, block_count),
            self._hold(l2_factors, torch.float64, block_count),
            self._hold(weights, torch.float64, weights.numel(), is_written=True),
            self._hold(self.norms, torch.float64, width + 1, is_written=True),
        )
        sizes = height, width, outputs, block_count, stored
        self._solver = _module().start_linear(sizes, (squared, intercept, positive, is_sparse), addresses)

    def _hold(self, x: Tensor, dtype: torch.dtype, size: int, is_written: bool = False) -> int:
        """Return the address of a tensor's values in a dtype, and keep them alive."""
        plain = x.to("cpu", dtype).resolve_neg().contiguous()
        if plain.numel() != size or (is_written and plain is not x):
            raise ValueError("the tensors of a linear problem do not fit together")
        self._held.append(plain)
        return plain.data_ptr()

    @staticmethod
    def takes(rows: int) -> bool:
        """Whether the extension is active, and can number so many rows."""
        return rows < 2**31 and why_inactive("cpu") is None

    def solve(
        self, l1: float, l2: float, tol: float, most_steps: int, *, restart: bool = False
    ) -> tuple[float, float, int]:
        """Return the objective, the absolute gap and the steps taken. Restart after changing the weights."""
        return _module().solve_linear(self._solver, l1, l2, tol, most_steps, restart)

    def polish(self, steps: int) -> tuple[float, float, int]:
        """Take so many exact Newton steps after a solve, and return what `solve` does."""
        return _module().polish_linear(self._solver, steps)


def _floats(x: Tensor) -> Tensor:
    return x.detach().to("cpu", torch.float32).resolve_neg().contiguous()


def _formula(kernel: Kernel) -> tuple[str, Sequence[float], Sequence[float], int]:
    if kernel.name == "identity":
        return "elastic_net", (0.0, 1.0), kernel.affine, 0
    return kernel.name, kernel.coefficients, kernel.affine, kernel.dim or 0


def _weights(kernel: Kernel, params: list[Tensor]) -> list[Tensor]:
    if kernel.weights is None:
        return []
    weights = moved(kernel.weights, params[0].device, torch.promote_types(params[0].dtype, torch.float32))
    return [weights.expand_as(param) for param in params]
