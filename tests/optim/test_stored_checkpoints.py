"""Checkpoints from earlier releases load whole, and training goes on as it did then."""

import pytest
import torch

from tests.fixtures.optimizers.generate import AFTER, FOLDER
from tests.optim.cases import CASES, assert_identical, copies, train
from torch_splitting.optim._checkpoint import FORMAT_VERSION

BY_NAME = {case.name: case for case in CASES}


def test_every_case_has_a_checkpoint_in_the_present_format():
    assert [name for name in BY_NAME if not (FOLDER / f"{name}.v{FORMAT_VERSION}.pt").exists()] == []


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pt")), ids=lambda path: path.stem)
def test_a_stored_checkpoint_resumes(path):
    stored = torch.load(path, weights_only=True)
    params = copies(stored["params"])
    optimizer = BY_NAME[path.name.split(".")[0]].build(params, lr=0.001)
    optimizer.load_state_dict(stored["optimizer"])
    assert_identical(optimizer.state_dict()["state"], stored["optimizer"]["state"])
    train(optimizer, params, AFTER)
    torch.testing.assert_close([param.detach() for param in params], stored["later"])
