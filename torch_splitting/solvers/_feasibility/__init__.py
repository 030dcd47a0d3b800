"""The objective of `split_feasibility`, and its four methods."""
