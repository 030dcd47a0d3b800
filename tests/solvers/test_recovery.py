"""The two examples, and the iteration targets on the first."""

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

from benchmarks.solvers.admm_iterations import count
from examples import image_restoration, sparse_recovery


@pytest.mark.parametrize("l1", [1e-2, 1e-3])
def test_the_iteration_targets_hold(l1):
    _, missed, _ = count(sparse_recovery.make_problem(l1))
    assert not missed


def test_the_recovery_example_plots(tmp_path):
    outcomes = sparse_recovery.main(["--length", "128", "--l1", "0.02", "--out", str(tmp_path)])
    assert all(run.mse < 2e-3 for runs in outcomes.values() for run in runs.values())
    assert (tmp_path / "sparse_recovery.png").stat().st_size > 10_000


@pytest.mark.parametrize("task", ["deblur", "inpaint"])
def test_restoration_raises_the_psnr(task, tmp_path):
    Image.fromarray(data.camera()[::8, ::11]).save(path := tmp_path / "grey.png")
    before, after = image_restoration.main([task, "--image", str(path), "--out", str(tmp_path)])
    assert after > before + 2
    assert (tmp_path / f"{task}.png").exists()


GREY = np.linspace(0, 255, 48).round().astype(np.uint8).reshape(6, 8)


@pytest.mark.parametrize(
    ("name", "image", "channels"),
    [
        ("grey.png", Image.fromarray(GREY), 1),
        ("colour.bmp", Image.fromarray(GREY).convert("RGB"), 3),
        ("palette.gif", Image.fromarray(GREY).convert("RGB").quantize(), 3),
        ("cmyk.tif", Image.fromarray(GREY).convert("CMYK"), 3),
        ("alpha.png", Image.fromarray(np.stack([0 * GREY] * 3 + [255 - GREY], axis=2)), 3),
        ("grey alpha.png", Image.fromarray(np.stack([0 * GREY, 255 - GREY], axis=2)), 1),
        ("16.png", Image.fromarray(GREY.astype(np.uint16) * 257), 1),
        ("16.tif", Image.fromarray((GREY.astype(np.uint16) * 257).astype(">u2")), 1),
        ("16.pgm", Image.fromarray(GREY.astype(np.uint16) * 257), 1),
        ("float.tif", Image.fromarray(GREY.astype(np.float32) / 255), 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_kind_of_image_loads_alike(name, image, channels, tmp_path):
    image.save(tmp_path / name)
    expected = torch.from_numpy(GREY / np.float32(255))[..., None].expand(6, 8, channels)
    torch.testing.assert_close(image_restoration.load(tmp_path / name, 256), expected)
    assert image_restoration.load(tmp_path / name, 4).shape == (3, 4, channels)


@pytest.mark.parametrize("name", ["missing.png", "empty.png", "text.png", "cut.png", "."])
def test_a_broken_file_is_named(name, tmp_path, capsys):
    (tmp_path / "empty.png").touch()
    (tmp_path / "text.png").write_text("no image")
    Image.fromarray(data.camera()[:64]).save(cut := tmp_path / "cut.png")
    cut.write_bytes(cut.read_bytes()[:2000])
    with pytest.raises(SystemExit):
        image_restoration.main(["--image", str(tmp_path / name), "--out", str(tmp_path)])
    assert f"cannot read {tmp_path / name} as an image" in capsys.readouterr().err
