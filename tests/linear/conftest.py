import signal

import pytest

from torch_splitting.linear._solver import solve as _solve


@pytest.fixture
def passes(monkeypatch):
    """Stochastic passes go first wherever they can, as they do on large data."""

    def can(problem):
        return hasattr(problem.loss, "smoothness") and not (
            problem.penalty.grouped or problem.penalty.positive
        )

    monkeypatch.setattr(_solve, "passes_pay", can)
    monkeypatch.setattr(_solve, "PATIENCE", 40)


@pytest.fixture
def plain(monkeypatch):
    for name in ("kernels_for", "compiled_for"):
        monkeypatch.setattr(_solve, name, lambda *_: None)


@pytest.fixture(
    params=[*(pytest.param(name, marks=pytest.mark.extension) for name in ("compiled", "passes")), "plain"]
)
def backend(request):
    if request.param != "compiled":
        request.getfixturevalue(request.param)
    return request.param


@pytest.fixture
def foreground():
    """A shell starts its background jobs with Ctrl-C ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
