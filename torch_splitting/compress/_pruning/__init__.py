"""The parts of `prune`."""
