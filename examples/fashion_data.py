"""Fashion-MNIST through torchvision: downloaded, or from a folder of IDX files, gzipped or not."""

import argparse
import gzip
import shutil
import tempfile
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import TensorDataset

MEAN, STD = 0.2860, 0.3530  # of the training images
FILES = [f"{part}-{kind}-ubyte" for part in ("train", "t10k") for kind in ("images-idx3", "labels-idx1")]


def add_data_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=Path,
        help="a folder of the four IDX files, gzipped or not (default: download to data/)",
    )


def load(folder: Path | None = None) -> tuple[TensorDataset, TensorDataset]:
    """Return the training and test sets, standardised, with images of shape (1, 28, 28)."""
    if folder is None:
        try:
            return _read(Path("data"), download=True)
        except RuntimeError as error:
            raise SystemExit(
                "could not download Fashion-MNIST; give a folder of IDX files with --data"
            ) from error
    with (
        tempfile.TemporaryDirectory() as root
    ):  # torchvision wants its own layout, and the folder may be read-only
        raw = Path(root, "FashionMNIST", "raw")
        raw.mkdir(parents=True)
        for name in FILES:
            _unpack(_find(folder, name), raw / name)
        try:
            return _read(Path(root), download=False)
        except (AssertionError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise SystemExit(f"{folder}: an IDX file is cut short or malformed ({error})") from error


def _find(folder: Path, name: str) -> Path:
    for parent in (folder, folder / "raw", folder / "FashionMNIST" / "raw"):
        for spelling in (name, f"{name}.gz", name.replace("-idx", ".idx")):
            if (parent / spelling).is_file():
                return parent / spelling
    raise SystemExit(f"{folder} has neither {name} nor {name}.gz")


def _unpack(source: Path, target: Path) -> None:
    with source.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"  # browsers unpack a download and keep its name
    try:
        with gzip.open(source) if zipped else source.open("rb") as reader, target.open("wb") as writer:
            shutil.copyfileobj(reader, writer)
    except Exception as error:  # gzip and zlib have several
        raise SystemExit(f"{source} cannot be unpacked: {error}") from error


def _read(root: Path, download: bool) -> tuple[TensorDataset, TensorDataset]:
    from torchvision.datasets import FashionMNIST

    def part(train: bool) -> TensorDataset:
        data = FashionMNIST(root, train=train, download=download)
        if len(data.data) != len(data.targets):
            raise ValueError(f"{len(data.data)} images and {len(data.targets)} labels")
        return TensorDataset(data.data.unsqueeze(1).float().div_(255).sub_(MEAN).div_(STD), data.targets)

    return part(True), part(False)


def mlp() -> nn.Sequential:
    """Return the 784-300-100-10 network."""
    layers = nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU(), nn.Linear(100, 10)
    return nn.Sequential(nn.Flatten(), *layers)


@torch.no_grad()
def accuracy(model: nn.Module, data: TensorDataset) -> float:
    """Return the share of `data` that the model classifies correctly."""
    training = model.training
    model.eval()
    batches = zip(*(tensor.split(1000) for tensor in data.tensors), strict=True)
    correct = sum(int((model(inputs).argmax(1) == targets).sum()) for inputs, targets in batches)
    model.train(training)
    return correct / len(data)
