"""Times a sparse layer beside `F.linear` and torch's CSR product.

python -m benchmarks.compress.sparse_layers
"""

import argparse
import functools
import itertools
import warnings

import torch
from torch import Tensor, nn

from benchmarks.timing import interleaved_medians, markdown_table
from torch_splitting import TopK
from torch_splitting.compress import SparseLinear

SHAPES = ((1536, 384), (384, 1536), (3072, 768), (768, 3072))  # the MLPs of MiniLM and of BERT
BATCHES, SPARSITIES = (1, 16, 256), (0.7, 0.9, 0.95)


def csr_product(matrix: Tensor, bias: Tensor, x: Tensor) -> Tensor:
    return torch.addmv(bias, matrix, x[0])[None] if len(x) == 1 else torch.addmm(bias[:, None], matrix, x.T).T


def speedups(shape: tuple[int, int], sparsity: float, batch: int, rounds: int) -> tuple[float, float]:
    """Return the time of `F.linear`, and that of the quickest CSR product, over ours."""
    dense, x = nn.Linear(*reversed(shape)), torch.randn(batch, shape[1])
    dense.weight.copy_(TopK(sparsity=sparsity).project(dense.weight))
    wide = dense.weight.to_sparse_csr()
    narrow = torch.sparse_csr_tensor(
        wide.crow_indices().int(), wide.col_indices().int(), wide.values(), shape
    )
    rivals = {
        "ours": functools.partial(SparseLinear(dense), x),
        "dense": functools.partial(nn.functional.linear, x, dense.weight, dense.bias),
        "CSR, 64-bit": functools.partial(csr_product, wide, dense.bias, x),
        "CSR, 32-bit": functools.partial(csr_product, narrow, dense.bias, x),
    }
    for rival in rivals.values():
        torch.testing.assert_close(rival(), dense(x), rtol=1e-4, atol=1e-4)
    seconds = interleaved_medians(rivals, rounds, calls={1: 30, 16: 8}.get(batch, 1))
    return seconds["dense"] / seconds["ours"], min(seconds["CSR, 64-bit"], seconds["CSR, 32-bit"]) / seconds[
        "ours"
    ]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument(
        "--each", action="store_true", help="print each shape's figure in place of their range"
    )
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Sparse")
    torch.manual_seed(0)
    rows = []
    for threads, batch in itertools.product((1, 2), BATCHES):
        torch.set_num_threads(threads)
        found = [
            [speedups(shape, sparsity, batch, args.rounds) for shape in SHAPES] for sparsity in SPARSITIES
        ]
        columns = [[pair[0] for pair in level] for level in found] + [
            [pair[1] for level in found for pair in level]
        ]
        cells = [
            " ".join(f"{x:.1f}" for x in c) if args.each else f"{min(c):.1f}–{max(c):.1f}×" for c in columns
        ]
        rows.append([threads, batch, *cells])
    header = ["threads", "batch", *(f"{sparsity:.0%} zeros" for sparsity in SPARSITIES), "over torch's CSR"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
