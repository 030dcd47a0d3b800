"""The command line, the imports and the examples that train networks."""

import gzip
import os
import re
import struct
import subprocess
import sys
import unicodedata
from pathlib import Path

import pytest
import torch

import torch_splitting as ts
from examples import characters, demo, fashion_data, sparse_network, sparse_transformer
from tests.test_monitor import scalars
from torch_splitting import _native
from torch_splitting.__main__ import main as report


def test_the_report_names_versions_and_back_ends(capsys):
    report()
    text = capsys.readouterr().out
    assert f"torch_splitting {ts.__version__}, torch {torch.__version__}" in text
    assert ("cpu kernels: active" in text) == (os.environ.get(_native.DISABLE) != "1")
    assert re.search(r"cuda kernels: (active|not active: \w+)", text)


def test_all_lists_what_the_parts_export():
    parts = ts.estimators, ts.optim, ts.prox, ts.sparsity
    others = ["Monitor", "backends", "monitor", *(part.__name__.split(".")[1] for part in parts)]
    assert sorted(ts.__all__) == sorted(others + [name for part in parts for name in part.__all__])


def test_solvers_and_linear_load_at_their_first_use():
    code = """
import sys, torch_splitting as ts
assert not {"torch_splitting.solvers", "torch_splitting.linear", "sklearn"} & set(sys.modules)
print(ts.solvers.admm.__name__, ts.linear.SparseLogisticRegression.__name__, hasattr(ts, "other"))
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], capture_output=True)
    assert run.stdout.split() == [b"admm", b"SparseLogisticRegression", b"False"], run.stderr


def test_without_the_extension_it_says_why_and_imports_no_extra():
    code = """
import sys, torch, torch_splitting as ts, torch_splitting.solvers, torch_splitting.compress
extras = {"safetensors", "sklearn", "scipy", "tensorboard", "torchvision", "matplotlib"}
print(ts.backends()["cpu"], extras & set(sys.modules))
ts.SDR([torch.ones(1)], fused=True)
"""
    environment = os.environ | {_native.DISABLE: "1"}
    run = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[1],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert run.stdout == f"{_native.DISABLE}=1 is set set()\n"
    assert f"fused=True cannot be met: {_native.DISABLE}=1 is set" in run.stderr


@pytest.mark.filterwarnings("ignore:to_sparse swapped")
def test_the_demo_trains_sparse_models_and_shows_the_pay_off(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys, "argv", ["demo", "--epochs=15", f"--log-dir={tmp_path}"])
    demo.main()
    found = re.findall(r"accuracy (\S+)%  sparsity (\S+)%", (shown := capsys.readouterr()).out)
    gains = re.findall(r"(\S+)% +\S+ kB \((\S+)× smaller\) +\S+ ms", shown.out)
    assert [(float(accuracy) > 92, float(factor) > 6) for accuracy, factor in gains] == [(True, True)] * 2
    assert shown.err == ""  # no progress bars, as this is no terminal
    assert len(found) == 2
    assert all(float(accuracy) > 92 and float(sparsity) > 30 for accuracy, sparsity in found)
    assert "overview/sparsity" in scalars(tmp_path / "network")


@pytest.fixture
def idx_folder(tmp_path):
    """Images whose brightest rows give the label. The training files are gzipped, the others not."""
    pytest.importorskip("torchvision")
    for name in fashion_data.FILES:
        values = labels = torch.arange(640 if name.startswith("train") else 50) % 10
        if "images" in name:
            values = (255 * (torch.arange(28) // 2 == labels[:, None]))[:, :, None].expand(-1, 28, 28)
        data = struct.pack(f">{values.dim() + 1}I", 0x800 + values.dim(), *values.shape)
        data += values.byte().contiguous().numpy().tobytes()
        if name.startswith("train"):
            (tmp_path / f"{name}.gz").write_bytes(gzip.compress(data))
        else:
            (tmp_path / name).write_bytes(data)
    return tmp_path


@pytest.mark.parametrize(
    ("option", "shown"),
    [
        ("--sparsity=0.98", "98.0"),
        ("--optimizer=admm", "95.0"),
        ("--optimizer=adam", "95.0"),
        ("--l1=1e-3", r"[1-9]\d\.\d"),
    ],
)
def test_the_network_example(idx_folder, monkeypatch, capsys, option, shown):
    arguments = [f"--data={idx_folder}", f"--log-dir={idx_folder / 'log'}", "--epochs=12", option]
    monkeypatch.setattr(sys, "argv", ["sparse_network", *arguments])
    sparse_network.main()
    assert re.search(rf"test accuracy 100.0%, sparsity {shown}", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("t10k-images-idx3-ubyte", lambda data: data[:999], "cut short or malformed"),
        ("t10k-labels-idx1-ubyte", lambda data: b"<html>", "cut short or malformed"),
        ("t10k-labels-idx1-ubyte", lambda data: b"", "cut short or malformed"),
        ("t10k-labels-idx1-ubyte", lambda data: data[:7] + b"\x02\x00\x01", "50 images and 2 labels"),
        ("train-images-idx3-ubyte.gz", lambda data: data[:99], "cannot be unpacked"),
        ("t10k-labels-idx1-ubyte", None, "has neither t10k-labels"),
    ],
)
def test_a_bad_idx_file_gets_a_message(idx_folder, name, damage, message):
    path = idx_folder / name
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(SystemExit, match=message):
        fashion_data.load(idx_folder)


TEXT = "Ça, c'est l'été.\nThe quick brown fox jumps.\n" * 40
DECOMPOSED = unicodedata.normalize("NFD", TEXT)


@pytest.mark.parametrize(("option", "shown"), [("--sparsity=0.8", "80.0"), ("--pattern=2:4", "50.0")])
def test_the_transformer_example_learns_a_text_by_heart(tmp_path, monkeypatch, capsys, option, shown):
    (tmp_path / "text").write_text(TEXT, encoding="utf-8")
    arguments = [str(tmp_path / "text"), f"--log-dir={tmp_path / 'log'}", "--steps=50", option]
    monkeypatch.setattr(sys, "argv", ["sparse_transformer", *arguments])
    sparse_transformer.main()
    assert re.search(rf"held-out loss 0\.[01]\d*, sparsity {shown}%", capsys.readouterr().out)
    assert scalars(tmp_path / "log")["overview/sparsity_of_blocks"][50] == pytest.approx(
        float(shown) / 100, abs=1e-4
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252", "utf-16-le"])
def test_a_text_is_read_as_it_is_marked_or_named_and_never_guessed(tmp_path, encoding):
    (path := tmp_path / "text").write_text(
        TEXT if "8" not in encoding else DECOMPOSED, encoding, newline="\r\n"
    )
    if unmarked := encoding in ("cp1252", "utf-16-le"):
        with pytest.raises(SystemExit, match="--encoding"):
            characters.read(path)
    tokens, alphabet = characters.read(path, encoding if unmarked else None)
    assert "".join(alphabet[token] for token in tokens) == TEXT
    assert characters.text(path, encoding.removesuffix("-sig")) == characters.text(path, encoding)
