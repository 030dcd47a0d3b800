"""The iteration of `admm`, its inner solves and its stopping rules."""
