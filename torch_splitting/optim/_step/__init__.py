"""The engine of the proximal optimizers: it plans a group's step once, and runs it many times."""
