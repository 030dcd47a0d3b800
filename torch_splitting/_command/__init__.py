"""The parts of `python -m torch_splitting compress`."""
