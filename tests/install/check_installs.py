"""Installs the committed project in each way that a user might, and trains with it outside the checkout.

It takes the wheel of `make wheel` as its argument. It compiles twice more, so it is `make test-install` and
not part of the test suite. The builds use this environment's torch; pass --isolated to have pip fetch one for
each build, as it does by default.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
TRAIN = """
import sys, torch, torch_splitting as ts
folder, fused = sys.argv[1], sys.argv[2] == "True"
assert ts.__file__.startswith(folder), ts.__file__
assert (ts.backends()["cpu"] is None) == fused, ts.backends()
torch.manual_seed(0)
inputs, model = torch.randn(256, 10), torch.nn.Linear(10, 1, bias=False)
optimizer = ts.SDR(model.parameters(), prox=ts.L1(0.1), fused=fused or None)
for _ in range(300):
    optimizer.zero_grad()
    (model(inputs) - inputs[:, :1]).square().mean().backward()
    optimizer.step()
assert model.weight[0, 0] > 0.9 and (model.weight[0, 1:] == 0).all(), model.weight

import pathlib, tempfile
from torch_splitting import compress, linear, solvers

def network():
    return torch.nn.Sequential(torch.nn.Linear(10, 32, bias=False), torch.nn.ReLU(), torch.nn.Linear(32, 4))

compress.prune(model := network(), inputs.split(64), ts.TopK(sparsity=0.9))
small = compress.to_sparse(compress.shrink(model, inputs), inputs, min_sparsity=0.1)
compress.save(small, path := pathlib.Path(tempfile.mkdtemp(dir="."), "model"))
torch.testing.assert_close(compress.load(network(), path)(inputs), model(inputs))
fitted = linear.SparseLinearRegressionCV(10, l2=0).fit(inputs, inputs[:, 3])
assert fitted.coef_.nonzero()[0].tolist() == [3], fitted.coef_
assert solvers.lasso(inputs, inputs[:, 3], 1.0).converged
"""


def python(*arguments, cwd, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | variables
    subprocess.run([sys.executable, *map(str, arguments)], cwd=cwd, env=environment, check=True)


def check(name, source, scratch, fused=True, **variables):
    target = scratch / name
    isolation = [] if "--isolated" in sys.argv else ["--no-build-isolation"]
    pip = ["-m", "pip", "install", "-q", "--no-deps", "--no-cache-dir", *isolation]
    python(*pip, "--target", target, source, cwd=scratch, **variables)
    python("-c", TRAIN, target, fused, cwd=scratch, PYTHONPATH=str(target))
    python("-m", "torch_splitting", cwd=scratch, PYTHONPATH=str(target))
    assert (target / "torch_splitting" / "py.typed").exists()
    print(f"{name}: trains {'fused' if fused else 'in plain torch'}\n", flush=True)


def main():
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        subprocess.run(["git", "clone", "-q", ROOT, scratch / "clone"], check=True)
        python(
            "-m",
            "build",
            "-qq",
            "--no-isolation",
            "--sdist",
            "--outdir",
            scratch,
            scratch / "clone",
            cwd=scratch,
        )
        sdist = next(scratch.glob("*.tar.gz"))
        check("wheel", Path(sys.argv[1]).resolve(), scratch)
        check("sdist", sdist, scratch, TORCH_SPLITTING_NO_CUDA="1")
        check("git", f"git+{ROOT.as_uri()}", scratch, TORCH_SPLITTING_NO_CUDA="1")
        check("no-compiler", sdist, scratch, fused=False, CC="/no/compiler", CXX="/no/compiler")


if __name__ == "__main__":
    main()
