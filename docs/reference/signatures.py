"""Makes the reference show the arguments of the operators."""

from typing import Any

import griffe


class BuiltinOperators(griffe.Extension):
    """Reads `@builtin` as the `@dataclass` that it applies."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        for decorator in cls.decorators:
            if str(decorator.value) == "builtin":
                decorator.value = griffe.ExprName("dataclass", parent="dataclasses")
