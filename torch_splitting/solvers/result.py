"""What every solver returns."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a solve.

    Attributes:
        x: The last iterate.
        converged: Whether the solver reached what it was asked for.
        status: Why it stopped, as a word to test in a program.
        message: Why it stopped, as a sentence.
        iterations: How many iterations it took.
        history: Each recorded quantity, with one value for each iteration.
    """

    x: Tensor = field(repr=False)
    converged: bool
    status: str
    message: str
    iterations: int
    history: dict[str, list[float]] = field(repr=False)

    @property
    def solution(self) -> Tensor:
        """The answer, with its exact zeros and met constraints. It is `x`, except for `admm`."""
        return self.x
