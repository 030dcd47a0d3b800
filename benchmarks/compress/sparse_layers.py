"""Times a sparse layer beside torch's dense products in float32, bfloat16 and int8, and its CSR product.

python -m benchmarks.compress.sparse_layers
"""

import argparse
import functools
import itertools
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from benchmarks.timing import interleaved_medians, markdown_table
from torch_splitting import TopK
from torch_splitting.compress import SparseLinear

SHAPES = ((1536, 384), (384, 1536), (3072, 768), (768, 3072))  # the MLPs of MiniLM and of BERT
BATCHES, SPARSITIES = (1, 16, 256), (0.7, 0.9, 0.95)


def csr_product(matrix: Tensor, bias: Tensor, x: Tensor) -> Tensor:
    return torch.addmv(bias, matrix, x[0])[None] if len(x) == 1 else torch.addmm(bias[:, None], matrix, x.T).T


def dense_products(dense: nn.Linear, x: Tensor) -> dict[str, Callable[[], Tensor]]:
    """Return the quickest dense products that torch has, each with its weight prepared in advance."""
    weight, bias, onednn = dense.weight.detach(), dense.bias.detach(), torch.ops.mkldnn
    packed = onednn._reorder_linear_weight(weight, len(x))
    in_int8 = torch.ao.quantization.quantize_dynamic(nn.Sequential(dense))[0]
    return {
        "`F.linear`": functools.partial(nn.functional.linear, x, weight, bias),
        "oneDNN, packed": functools.partial(onednn._linear_pointwise, x, packed, bias, "none", [], ""),
        "bfloat16": functools.partial(nn.functional.linear, x.bfloat16(), weight.bfloat16(), bias.bfloat16()),
        "int8": functools.partial(in_int8, x),
    }


def speedups(shape: tuple[int, int], sparsity: float, batch: int, rounds: int) -> dict[str, float]:
    """Return the time of each rival over ours."""
    dense, x = nn.Linear(*reversed(shape)), torch.randn(batch, shape[1])
    dense.weight.copy_(TopK(sparsity=sparsity).project(dense.weight))
    wide = dense.weight.to_sparse_csr()
    narrow = torch.sparse_csr_tensor(
        wide.crow_indices().int(), wide.col_indices().int(), wide.values(), shape
    )
    rivals = dense_products(dense, x) | {
        "ours": functools.partial(SparseLinear(dense), x),
        "CSR": functools.partial(csr_product, wide, dense.bias, x),
        "CSR, 32-bit": functools.partial(csr_product, narrow, dense.bias, x),
    }
    for name, rival in rivals.items():
        tolerance = 0.1 if name in ("bfloat16", "int8") else 1e-4
        torch.testing.assert_close(rival().float(), dense(x), rtol=0, atol=tolerance)
    seconds = interleaved_medians(rivals, rounds, calls={1: 30, 16: 8}.get(batch, 1))
    seconds["CSR"] = min(seconds["CSR"], seconds.pop("CSR, 32-bit"))
    ours = seconds.pop("ours")
    return {name: each / ours for name, each in seconds.items()}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument(
        "--each", action="store_true", help="print each shape's figure in place of their range"
    )
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # CSR is in beta, and torch's own int8 is deprecated
    torch.manual_seed(0)
    torch.set_num_threads(args.threads)
    rows = []
    for sparsity, batch in itertools.product(SPARSITIES, BATCHES):
        found = [speedups(shape, sparsity, batch, args.rounds) for shape in SHAPES]
        columns = [[each[name] for each in found] for name in found[0]]
        cells = [
            " ".join(f"{x:.1f}" for x in c) if args.each else f"{min(c):.1f}–{max(c):.1f}×" for c in columns
        ]
        rows.append([f"{sparsity:.0%}", batch, *cells])
    print(markdown_table(["zeros", "batch", *found[0]], rows))


if __name__ == "__main__":
    main()
