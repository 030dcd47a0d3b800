"""The options that say something of each column, which users may give by position or by name."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy import ndarray
from sklearn.utils import check_array

from torch_splitting._core import names
from torch_splitting.linear._inputs import from_torch


class Columns:
    """The columns of the user's X. Those of an array go by their positions."""

    def __init__(self, X: Any, count: int) -> None:
        self._count = count
        self._names: Sequence[Hashable] = getattr(X, "columns", range(count))

    def factors(self, given: Any) -> ndarray | None:
        """Return `penalty_factor` as a number for each column. One that it does not name gets 1."""
        if given is None:
            return None
        by_place = self._by_place("penalty_factor", given)
        factors = from_torch(given) if by_place is None else [by_place.get(j, 1) for j in range(self._count)]
        if np.shape(factors) != (self._count,):
            wanted = f"shape ({self._count},), one for each column"
            raise ValueError(f"penalty_factor must have {wanted}, got {np.shape(factors)}")
        factors = check_array(factors, dtype=np.float64, ensure_2d=False, ensure_all_finite=False)
        if np.isnan(factors).any():
            raise ValueError(
                f"penalty_factor contains NaN, at column {self._name(np.isnan(factors).argmax())}"
            )
        if factors.min() < 0:
            place = self._name(factors.argmin())
            raise ValueError(f"penalty_factor must not be negative, got {factors.min()} at column {place}")
        return factors

    def labels(self, groups: Any) -> ndarray | None:
        """Number each column's group from 0. A column that `groups` does not name is a group of its own."""
        if groups is None:
            return None
        groups = from_torch(groups)
        if isinstance(groups, str) or not hasattr(groups, "__len__"):
            raise TypeError(f"groups must hold a label for each column, or lists of columns, got {groups!r}")
        members = list(groups.values() if isinstance(groups, Mapping) else groups)
        if members and all(np.ndim(group) == 1 for group in members):
            return self._labels_of_lists(members)
        by_place = self._by_place("groups", groups)
        if by_place is not None:
            members = [by_place.get(j, object()) for j in range(self._count)]
        if len(members) != self._count:
            raise ValueError(
                f"groups must have a label for each of the {self._count} columns, got {len(members)}"
            )
        numbers: dict[Any, int] = {}
        return np.array([numbers.setdefault(label, len(numbers)) for label in members])

    def check_same_within_groups(self, factors: ndarray, labels: ndarray) -> None:
        """Refuse factors that differ among the columns of a group."""
        _, first_columns = np.unique(labels, return_index=True)
        differs = factors != factors[first_columns][labels]
        if differs.any():
            place = self._name(differs.argmax())
            raise ValueError(f"penalty_factor must be the same within a group, and differs at column {place}")

    def _labels_of_lists(self, groups: list[Any]) -> ndarray:
        labels, places = np.arange(self._count) + len(groups), self._places("groups", groups)
        for number, group in enumerate(groups):
            for column in group:
                place = places.get(column) if isinstance(column, str) else column
                if not (isinstance(place, int | np.integer) and 0 <= place < self._count):
                    raise ValueError(
                        f"groups must list names, or columns from 0 to {self._count - 1}, got {column!r}"
                    )
                if labels[place] < len(groups):
                    raise ValueError(f"groups must not overlap, and column {column} is listed twice")
                labels[place] = number
        return np.unique(labels, return_inverse=True)[1]

    def _by_place(self, option: str, given: Any) -> dict[int, Any] | None:
        """Return the values of a mapping or a Series by their columns' places, or None for their order."""
        if not hasattr(given, "items") or np.ndim(given) > 1:
            return None
        keys = [key for key, _ in given.items()]
        if keys == list(self._names):
            return dict(enumerate(value for _, value in given.items()))
        known = set(self._names)
        if (
            not isinstance(given, Mapping)
            and len(keys) == self._count
            and self._goes_by_position(option, keys)
        ):
            return None
        if unknown := [repr(key) for key in keys if key not in known]:
            raise ValueError(f"{option} names {names.listed(unknown)}, and X has no such column")
        if len(set(keys)) < len(keys):
            raise ValueError(f"{option} names a column twice")
        places = self._places(option, [keys])
        return {places[key]: value for key, value in given.items()}

    def _goes_by_position(self, option: str, index: list[Hashable]) -> bool:
        """Whether the index of a whole Series is not one of X's columns. Unless it only counts, say so."""
        if isinstance(self._names, range):
            is_foreign = set(index) != set(self._names)
        else:
            is_foreign = set(self._names).isdisjoint(index)
        if is_foreign and index != list(range(self._count)):
            warnings.warn(
                f"the index of {option} is not that of X's columns, so its values are taken in their order. "
                "To match them by name, give X as a data frame with those columns",
                stacklevel=1,
            )
        return is_foreign

    def _places(self, option: str, groups: list[Any]) -> dict[Hashable, int]:
        """Return the place of each name, if none that these groups use stands twice in X."""
        places = {name: place for place, name in enumerate(self._names)}
        repeated = {name for place, name in enumerate(self._names) if places[name] != place}
        if any(column in repeated for group in groups for column in group if repeated):
            raise ValueError(f"{option} cannot go by name, as X has two columns called {repeated.pop()!r}")
        return places

    def _name(self, place: Any) -> str:
        return repr(list(self._names)[int(place)])
