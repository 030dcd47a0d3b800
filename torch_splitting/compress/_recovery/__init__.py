"""The parts of `recover`."""
