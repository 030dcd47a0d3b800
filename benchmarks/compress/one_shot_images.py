"""`compress.prune` on a pretrained EfficientNet-Lite0, beside magnitude pruning, on one thread.

python -m benchmarks.compress.one_shot_images imagenet-sample.zip

The archive has 125 images in calibration/ and 250 in test/, each named by its class's index.
"""

import argparse
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

import torch_splitting as ts
from benchmarks import real_models
from benchmarks.timing import markdown_table
from torch_splitting import compress

LEVELS = (0.5, 0.7)
# Each method with the scope of its top-k, and what it leaves out.
METHODS = {
    "`prune`, the convolutions": ("tensor", ["_fc"]),
    "`prune`, the convolutions, shared budget": ("group", ["_fc"]),
    "`prune`, the head too": ("tensor", []),
}


@torch.no_grad()
def by_magnitude(sparsity: float, calibration: Tensor) -> nn.Module:
    """Prune each convolution, and then measure the statistics of BatchNorm again."""
    model = real_models.efficientnet()
    for module in model.modules():
        if isinstance(module, nn.Conv2d):
            module.weight.copy_(ts.TopK(sparsity=sparsity).project(module.weight))
        elif isinstance(module, nn.BatchNorm2d):
            module.momentum = None  # a plain mean over the batches
            module.train().reset_running_stats()
    for batch in calibration.split(25):
        model(batch)
    return model.eval()


def by_prune(sparsity: float, calibration: Tensor, scope: str, exclude: list[str]) -> nn.Module:
    model = real_models.efficientnet()
    prox = ts.TopK(sparsity=sparsity, scope=scope)
    report = compress.prune(model, calibration.split(25), prox, exclude=exclude, progress=False)
    assert list(report.skipped) == exclude, report.skipped
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("archive", type=Path)
    args = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "fewer samples reached _fc ")
    calibration, _ = real_models.images(args.archive, "calibration")
    test = real_models.images(args.archive, "test")

    def score(model: nn.Module) -> str:
        return f"{real_models.accuracy(model, *test):.1f}"

    print(f"dense accuracy: {score(real_models.efficientnet())}")
    rows = [["magnitude, the convolutions", *(score(by_magnitude(level, calibration)) for level in LEVELS)]]
    for name, options in METHODS.items():
        rows.append([name, *(score(by_prune(level, calibration, *options)) for level in LEVELS)])
        print(*rows[-1], flush=True)
    print(markdown_table(["method", *(f"{level:.0%}" for level in LEVELS)], rows))


if __name__ == "__main__":
    main()
