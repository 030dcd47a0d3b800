"""Deblur or inpaint a photograph by total variation, with a matrix-free ADMM.

    python -m examples.image_restoration deblur
    python -m examples.image_restoration inpaint --image holiday.jpg

The script degrades the photograph itself, so that it can measure the PSNR against the original.
"""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torch_splitting import GroupLasso
from torch_splitting.solvers import LeastSquares, LinearMap, admm

try:
    import numpy as np
    from matplotlib.figure import Figure
    from PIL import Image, ImageOps
    from skimage import data
except ImportError as error:
    raise SystemExit(f"{error}: pip install 'torch_splitting[examples]'") from error


def load(path: Path | None, size: int) -> Tensor:
    """Return a photograph as (height, width, channels) in [0, 1], with no side longer than `size`."""
    with Image.fromarray(data.astronaut()) if path is None else Image.open(path) as opened:
        image = ImageOps.exif_transpose(opened)
    if image.mode in ("F", "I") or image.mode.startswith("I;16"):  # Pillow would clip these to 8 bits
        pixels = np.asarray(image, dtype=np.float32)
        if not np.isfinite(pixels).all():
            raise ValueError("it contains NaN or infinity")
        low = min(pixels.min(), 0)
        span = 65535 if image.mode.startswith("I;16") else max(pixels.max() - low, 1)
        image = Image.fromarray((pixels - low) / np.float32(span))
    else:
        grey = image.mode in ("1", "L", "LA")
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        image = image.convert("L" if grey else "RGB")
    image.thumbnail((size, size))
    pixels = np.atleast_3d(np.array(image, dtype=np.float32)) / (1 if image.mode == "F" else 255)
    return torch.from_numpy(pixels).clamp(0, 1)


def gaussian_blur(shape: torch.Size, width: float) -> LinearMap:
    """Return a periodic blur, which is its own adjoint."""
    rows, columns = torch.fft.fftfreq(shape[0]), torch.fft.rfftfreq(shape[1])
    response = torch.exp(-2 * (math.pi * width) ** 2 * (rows[:, None] ** 2 + columns**2))[..., None]

    def blur(x: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(x, dim=(0, 1)) * response, shape[:2], dim=(0, 1)).contiguous()

    return LinearMap(blur, blur, norm=1)


def random_mask(shape: torch.Size, missing: float) -> LinearMap:
    """Return the map that blacks out a random share of the pixels."""
    kept = (torch.rand(*shape[:2], 1) >= missing).float()
    return LinearMap(kept.mul, kept.mul, norm=1)


def differences(shape: torch.Size) -> LinearMap:
    """Return the image gradient with one row for each pixel: its group lasso is the total variation."""

    def forward(x: Tensor) -> Tensor:
        down, right = x.diff(dim=0, append=x[-1:]), x.diff(dim=1, append=x[:, -1:])
        return torch.cat([down, right], dim=2).flatten(0, 1)

    def adjoint(y: Tensor) -> Tensor:
        down, right = y.unflatten(0, shape[:2]).chunk(2, dim=2)
        x = y.new_zeros(shape)
        x[1:] += down[:-1]
        x[:-1] -= down[:-1]
        x[:, 1:] += right[:, :-1]
        x[:, :-1] -= right[:, :-1]
        return x

    return LinearMap(forward, adjoint, norm=math.sqrt(8))


def psnr(image: Tensor, original: Tensor) -> float:
    return -10 * (image.clamp(0, 1) - original).square().mean().log10().item()


def plot(panels: dict[str, Tensor], path: Path) -> None:
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axis, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axis.imshow(image.clamp(0, 1).squeeze(2).numpy(), cmap="gray", vmin=0, vmax=1)
        axis.set_title(title)
        axis.set_axis_off()
    figure.savefig(path, dpi=90)


def parse(argv: Sequence[str] | None) -> tuple[argparse.ArgumentParser, argparse.Namespace]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", nargs="?", choices=["deblur", "inpaint"], default="deblur")
    parser.add_argument("--image", type=Path, help="a file that Pillow reads (scikit-image's astronaut)")
    parser.add_argument("--size", type=int, default=256, help="shrink the longer side to this (%(default)s)")
    parser.add_argument("--blur", type=float, default=1.5, help="its deviation in pixels (%(default)s)")
    parser.add_argument("--missing", type=float, default=0.6, help="share of lost pixels (%(default)s)")
    parser.add_argument("--noise", type=float, default=0.01, help="its deviation (%(default)s)")
    parser.add_argument("--weight", type=float, default=1e-3, help="of the total variation (%(default)s)")
    parser.add_argument("--max-iter", type=int, default=300, help="iteration limit (%(default)s)")
    parser.add_argument("--out", type=Path, default=Path("runs"), help="folder for the plot (%(default)s)")
    args = parser.parse_args(argv)
    for name, least in (("size", 2), ("max_iter", 1), ("blur", 0), ("noise", 0), ("weight", 0)):
        if not least <= getattr(args, name) < math.inf:
            parser.error(f"--{name.replace('_', '-')} must be {least} or more, got {getattr(args, name)}")
    if not 0 <= args.missing < 1:
        parser.error(f"--missing must be in [0, 1), got {args.missing}")
    return parser, args


def main(argv: Sequence[str] | None = None) -> tuple[float, float]:
    """Return the PSNR before and after."""
    parser, args = parse(argv)
    try:
        original = load(args.image, args.size)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        parser.error(f"cannot read {args.image} as an image: {error}")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot use {args.out} as a folder: {error}")

    torch.manual_seed(0)
    shape = original.shape
    noise = args.noise * torch.randn(shape)
    if args.task == "deblur":
        degrade = gaussian_blur(shape, args.blur)
        observed = degrade(original) + noise
    else:
        degrade = random_mask(shape, args.missing)
        observed = degrade(original + noise)

    f, g = LeastSquares(degrade, observed), GroupLasso(args.weight)
    result = admm(f, g, differences(shape), x0=observed, tol=1e-2, max_iter=args.max_iter, progress=True)

    before, after = psnr(observed, original), psnr(result.x, original)
    path = args.out / f"{args.task}.png"
    plot(
        {"Original": original, f"Before: {before:.1f} dB": observed, f"After: {after:.1f} dB": result.x}, path
    )
    print(f"{result.message}\nPSNR {before:.1f} dB before, {after:.1f} dB after. Wrote {path}")
    return before, after


if __name__ == "__main__":
    main()
