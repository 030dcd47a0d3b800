"""Builds the optional kernels. Everything else is in setup.cfg.

A library that cannot be built is left out with a warning, and the package runs in plain torch.
Set TORCH_SPLITTING_REQUIRE_EXTENSION=1 to make that an error.
"""

import os
import sys
from glob import glob

from setuptools import Extension, setup
from torch.utils.cpp_extension import BuildExtension, CppExtension

STABLE_ABI = "-DTORCH_TARGET_VERSION=0x020a000000000000"
HEADERS = sorted(glob("csrc/**/*.h", recursive=True))

if sys.platform == "win32":
    CXX_FLAGS = ["/O2", STABLE_ABI]
else:
    # Without contraction into fused multiply-adds, every instruction set rounds as plain torch does.
    # The two -fno-* flags let branches and square roots vectorise; they change no value.
    CXX_FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", STABLE_ABI]
    CXX_FLAGS += ["-fopenmp-simd", "-fvisibility=hidden", "-Wall"]


class OptionalBuild(BuildExtension):
    """Carries on without a library that fails to build."""

    def build_extensions(self) -> None:
        try:
            super().build_extensions()
        except Exception as error:  # torch probes the compiler before it builds anything
            self.leave_out(self.extensions, error)

    def build_extension(self, ext: Extension) -> None:
        try:
            super().build_extension(ext)
        except Exception as error:
            self.leave_out([ext], error)

    def leave_out(self, extensions: list[Extension], error: Exception) -> None:
        if os.environ.get("TORCH_SPLITTING_REQUIRE_EXTENSION") == "1":
            raise error
        for extension in extensions:
            self.warn(f"{extension.name} was not built, so plain torch runs in its place: {error}")
        self.extensions = [extension for extension in self.extensions if extension not in extensions]


cpu = CppExtension(
    "torch_splitting._kernels_cpu",
    sorted(glob("csrc/cpu/*.cpp")),
    include_dirs=[os.path.abspath("csrc")],
    depends=HEADERS,
    extra_compile_args={"cxx": CXX_FLAGS},
    py_limited_api=True,
)

setup(
    ext_modules=[cpu],
    cmdclass={"build_ext": OptionalBuild},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
