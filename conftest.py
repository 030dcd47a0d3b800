"""Settings shared by the tests and the docstring examples."""

import os
import sys
from collections.abc import Iterator

import pytest
import torch
from hypothesis import settings

from torch_splitting import _native

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
torch.set_num_threads(1)


def pytest_runtest_setup(item: pytest.Item) -> None:
    """Skip what cannot run. A missing extension fails, unless it was switched off on purpose."""
    if item.get_closest_marker("extension") and os.environ.get(_native.DISABLE) == "1":
        pytest.skip("the extension is switched off")
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _fresh_accelerate() -> Iterator[None]:
    """Forget a test's `Accelerator` or `Trainer`, whose settings accelerate keeps for the whole process."""
    yield
    if state := sys.modules.get("accelerate.state"):
        state.AcceleratorState._reset_state(reset_partial_state=True)
        state.GradientState._reset_state()
    for name in [name for name in os.environ if name.startswith("ACCELERATE_")]:
        del os.environ[name]


@pytest.fixture(autouse=True)
def _torch_in_doctests(doctest_namespace: dict[str, object]) -> None:
    doctest_namespace["torch"] = torch
