import pytest


@pytest.fixture(params=[pytest.param("extension", marks=pytest.mark.extension), "plain"])
def backend(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr("torch_splitting.linear._solve.kernels_for", lambda problem: None)
    return request.param
