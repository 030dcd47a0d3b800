"""Why some channels cannot be cut."""

import enum
from typing import NamedTuple

from torch import Tensor


class Cause(enum.Enum):
    """The kinds of reason that the code tells apart."""

    OUTPUT = enum.auto()  # they are the model's output
    EXCLUDED = enum.auto()  # the user has left them out
    IDLE = enum.auto()  # their layer did not run
    NORMALISED = enum.auto()  # a normalisation spans them all
    FIXED_WIDTH = enum.auto()  # they meet a tensor whose width is fixed
    OTHER = enum.auto()


class Reason(NamedTuple):
    """A reason, in words that can follow "it", and its kind."""

    text: str
    cause: Cause = Cause.OTHER


class Note(NamedTuple):
    """Something that happened to the units with these numbers."""

    numbers: Tensor
    reason: Reason


OUTPUT = Reason("makes the model's output", Cause.OUTPUT)
EXCLUDED = Reason("is excluded, or coupled to what is", Cause.EXCLUDED)
IDLE = Reason("did not run on the example", Cause.IDLE)


def texts(reasons: dict[str, Reason]) -> dict[str, str]:
    """Return the words of each layer's reason."""
    return {name: reason.text for name, reason in reasons.items()}
