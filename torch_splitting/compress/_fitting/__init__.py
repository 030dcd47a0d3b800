"""The engine that fits a model's layers one after another, each to the dense network's outputs."""
