"""Time the operators that take more than a formula, each beside the usual way to get the same result.

python -m benchmarks.steps.operators
"""

import warnings
from collections.abc import Callable, Iterator

import pyproximal
import torch
from skimage import data
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torch_splitting as ts
from benchmarks.timing import interleaved_medians, markdown_table

Contest = tuple[str, Callable[[], object], str, Callable[[], object]]


def simplex_by_sorting(x: Tensor, total: float) -> Tensor:
    means = (x.sort(descending=True).values.cumsum(0) - total) / torch.arange(1, len(x) + 1)
    return (x - means.max()).clamp(min=0)


def two_of_four_by_topk(x: Tensor) -> Tensor:
    blocks = x.view(-1, 4)
    return blocks.scatter(1, blocks.abs().topk(2, largest=False, sorted=False).indices, 0).view_as(x)


def vertex_by_svd(x: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(x, full_matrices=False)
    return -torch.outer(left[:, 0], right[0])


def denoising(
    name: str, operator: ts.Prox, exact: ts.Prox, x: Tensor, peer: str, run: Callable[[int], object]
) -> Contest:
    """Give an iterative peer just the iterations it needs to come within 1e-4 of the least objective."""

    def objective(z: object) -> float:
        z = torch.as_tensor(z).view_as(x)
        return float(exact.value(z) + (z - x).square().sum() / 2)

    goal, iterations = objective(exact.prox(x, 1.0)) * (1 + 1e-4), 8
    assert objective(operator.prox(x, 1.0)) <= goal
    while objective(run(iterations)) > goal:
        iterations = round(1.25 * iterations)
    return name, lambda: operator.prox(x, 1.0), f"{peer}, {iterations} iterations", lambda: run(iterations)


def contests() -> Iterator[Contest]:
    signal = torch.randn(100).double().repeat_interleave(100) + 0.3 * torch.randn(10_000)
    yield denoising(
        "`TV1D(1)`, 10⁴ samples",
        ts.TV1D(1),
        ts.TV1D(1),
        signal,
        "PyProximal `TV`",
        lambda n: pyproximal.TV(signal.shape, sigma=1.0, niter=n, rtol=0).prox(signal.numpy(), 1.0),
    )
    image = torch.tensor(data.camera()[::2, ::2] / 255) + 0.1 * torch.randn(256, 256)
    peers = {
        "PyProximal `TV`": lambda n: pyproximal.TV(image.shape, 0.1, n, rtol=0).prox(
            image.numpy().ravel(), 1.0
        ),
        "scikit-image": lambda n: denoise_tv_chambolle(image.numpy(), 0.1, eps=0, max_num_iter=n),
    }
    for peer, run in peers.items():
        operators = ts.TV2D(0.1, True, 1e-4), ts.TV2D(0.1, True, 1e-6)
        yield denoising("isotropic `TV2D(0.1)`, 256 × 256", *operators, image, peer, run)
    yield (
        "anisotropic `TV2D(0.1)`, 256 × 256",
        lambda: ts.TV2D(0.1, False, 1e-4).prox(image, 1.0),
        "isotropic `TV2D`",
        lambda: ts.TV2D(0.1, True, 1e-4).prox(image, 1.0),
    )
    x = torch.randn(1000, 1000)
    flat = x.flatten()
    yield "`Simplex`, 10⁶", lambda: ts.Simplex().project(flat), "a sort", lambda: simplex_by_sorting(flat, 1)
    yield "`NMSparsity`, 10⁶", lambda: ts.NMSparsity().project(x), "`topk`", lambda: two_of_four_by_topk(x)
    yield (
        "`NuclearBall.lmo`, 1000 × 1000",
        lambda: ts.NuclearBall(1).lmo(x),
        "an SVD",
        lambda: vertex_by_svd(x),
    )


def main() -> None:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    warnings.simplefilter("error", RuntimeWarning)
    rows = []
    for name, ours, peer_name, peer in contests():
        mine, theirs = interleaved_medians({"ours": ours, "peer": peer}, rounds=5).values()
        rows.append([name, f"{1e3 * mine:.2f}", peer_name, f"{1e3 * theirs:.2f}", f"{theirs / mine:.1f}×"])
    print(markdown_table(["operator", "ms", "beside", "ms", "speed-up"], rows))


if __name__ == "__main__":
    main()
