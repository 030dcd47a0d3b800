"""Builds the optional kernels. Everything else is in setup.cfg.

A library that cannot be built is left out, and plain torch runs in its place. pip hides the warning, so the
error is kept in the package too, where `python -m torch_splitting` and the first step show it.

    TORCH_SPLITTING_REQUIRE_EXTENSION=1   makes that an error
    TORCH_SPLITTING_NO_EXTENSION=1        builds nothing
    TORCH_SPLITTING_NO_CUDA=1             skips the CUDA library
    TORCH_SPLITTING_ALL_GPUS=1            builds machine code for all the common GPUs
    TORCH_SPLITTING_SANITIZE=1            builds the CPU library with AddressSanitizer and UBSan
"""

import os
import re
import subprocess
import sys
import sysconfig
from glob import glob
from pathlib import Path

import torch
from setuptools import setup
from torch.utils.cpp_extension import CUDA_HOME, BuildExtension, CppExtension, CUDAExtension


def is_set(name: str) -> bool:
    """Whether one of the switches above is on."""
    return os.environ.get(f"TORCH_SPLITTING_{name}") == "1"


def cuda_library_dirs() -> list[str]:
    """Ask nvcc where its libraries are. torch guesses wrong when nvcc is a link or a wrapper script."""
    command = [os.path.join(CUDA_HOME, "bin", "nvcc"), "--dryrun", "-c", "csrc/cuda/kernels.cu"]
    try:
        return re.findall(r'"-L([^"]+)"', subprocess.run(command, capture_output=True, text=True).stderr)
    except OSError:
        return []


def common_gpus() -> str:
    """Return the common architectures that this nvcc knows, with PTX of the newest for those to come."""
    command = [os.path.join(CUDA_HOME, "bin", "nvcc"), "--list-gpu-code"]
    known = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    return ";".join(arch for arch in COMMON_GPUS if f"sm_{arch.replace('.', '')}" in known) + "+PTX"


def is_clang() -> bool:
    """Whether the C++ compiler is clang, which on macOS goes by other names too."""
    try:
        return (
            b"clang"
            in subprocess.run(
                [*os.environ.get("CXX", "c++").split(), "--version"], capture_output=True
            ).stdout
        )
    except OSError:
        return False


def explain(error: Exception) -> str:
    """Say why a build failed, and what to try."""
    return (
        f"{' '.join(str(error).split())} (built against torch {torch.__version__}). "
        "`pip install -v --no-build-isolation .` builds against your own torch, and shows all errors"
    )


class OptionalBuild(BuildExtension):
    """Builds each library by itself, and carries on without one that fails."""

    def build_extensions(self) -> None:
        built, package = [], Path("." if self.in_source else self.build_lib, "torch_splitting")
        for log in package.glob("_kernels_*.log"):
            log.unlink()
        for extension in list(self.extensions):
            self.extensions = [extension]
            try:
                super().build_extensions()
                built.append(extension)
            except Exception as error:  # torch's probes of the compilers raise all sorts
                if is_set("REQUIRE_EXTENSION"):
                    raise
                self.warn(f"{extension.name} was not built, so plain torch runs in its place: {error}")
                package.mkdir(parents=True, exist_ok=True)
                (package / f"{extension.name.split('.')[-1]}.log").write_text(
                    explain(error), encoding="utf-8"
                )
                break  # the CUDA library needs the CPU one
        self.extensions = built

    def run(self) -> None:
        self.in_source = self.inplace or self.editable_mode  # setuptools clears the first while it builds
        super().run()


COMMON_GPUS = ("7.5", "8.0", "8.6", "8.9", "9.0", "10.0", "12.0")
# The extension uses Python's limited API, which a free-threaded Python does not have.
FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
STABLE_ABI = "-DTORCH_TARGET_VERSION=0x020a000000000000"
# Without contraction into fused multiply-adds, every processor rounds as plain torch does.
# The two -fno-* flags let branches and square roots vectorise; they change no value.
GCC_FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
CXX_FLAGS = [STABLE_ABI, *(["/O2"] if sys.platform == "win32" else [*GCC_FLAGS, "-fvisibility=hidden"])]
# A loop gets AVX2 only if it is inlined, and clang's `flatten` reaches just one call deep.
CLANG_FLAGS = ["-mllvm", "-inline-threshold=3000", "-Wno-pass-failed"] * is_clang()
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g1"] * is_set("SANITIZE")
COMMON = {
    "depends": sorted(glob("csrc/**/*.h", recursive=True)),
    "py_limited_api": True,
}

extensions = [
    CppExtension(
        "torch_splitting._kernels_cpu",
        sorted(glob("csrc/cpu/**/*.cpp", recursive=True)),
        extra_compile_args={"cxx": CXX_FLAGS + CLANG_FLAGS + SANITIZERS},
        extra_link_args=list(SANITIZERS),
        include_dirs=[os.path.abspath("csrc")],
        **COMMON,
    )
]
# A library of its own, because it cannot load beside a torch that has no CUDA.
if torch.version.cuda and CUDA_HOME and not is_set("NO_CUDA"):
    if is_set("ALL_GPUS"):
        os.environ["TORCH_CUDA_ARCH_LIST"] = common_gpus()
    elif not torch.cuda.is_available():  # no GPU to ask: the oldest supported, which newer ones translate
        os.environ.setdefault("TORCH_CUDA_ARCH_LIST", "7.5+PTX")
    extensions.append(
        CUDAExtension(
            "torch_splitting._kernels_cuda",
            ["csrc/cuda/kernels.cu", "csrc/cuda/library.cpp"],
            extra_compile_args={"cxx": [*CXX_FLAGS, "-DUSE_CUDA"], "nvcc": ["-O3", "--fmad=false"]},
            library_dirs=cuda_library_dirs(),
            include_dirs=[os.path.abspath("csrc")],
            **COMMON,
        )
    )

if FREE_THREADED and is_set("REQUIRE_EXTENSION"):
    sys.exit("the extension cannot be built for a free-threaded Python")

setup(
    ext_modules=[] if is_set("NO_EXTENSION") or FREE_THREADED else extensions,
    cmdclass={"build_ext": OptionalBuild},
    options={} if FREE_THREADED else {"bdist_wheel": {"py_limited_api": "cp311"}},
)
