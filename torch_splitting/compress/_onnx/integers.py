"""Rewrites a graph so that each weight on a grid is stored as its integers, and used as such where it can be.

| use of the weight                        | becomes                                  |
|------------------------------------------|------------------------------------------|
| a product, with 5 to 8 bits an output    | `DynamicQuantizeLinear`, `MatMulInteger` |
| a product, with other groups             | `MatMulNBits`                            |
| an embedding                             | `GatherBlockQuantized`                   |
| any other, such as a convolution         | floats that the runtime makes as it loads |
"""

import functools
import itertools
import math
from typing import Any

import onnx_ir as ir
import torch
from torch import Tensor

from torch_splitting.compress import _packing
from torch_splitting.prox import Quantized

CONTRIBUTED = "com.microsoft"  # the domain of ONNX Runtime's own operators
AS_FLOATS = "floats"
_SMALLEST_BLOCK, _LARGEST_BLOCK = 16, 128  # of the sizes, all powers of two, that the kernels are quick on
_IN_INT8 = 4  # the accuracy_level at which MatMulNBits rounds its inputs to 8 bits, and multiplies integers


class Weight:
    """A weight on a grid, which stands in a graph as a value with no producer.

    Attributes:
        kernels: What its uses have become.
    """

    def __init__(self, graph: ir.Graph, value: ir.Value, tensor: Tensor, prox: Quantized) -> None:
        self._graph, self._value, self._prox, self._shape = graph, value, prox, list(tensor.shape)
        self._integers, self._grid = prox.integers_of(tensor.detach().cpu())
        self._columns = prox.columns(self._shape)
        self._width = 4 if prox.bits <= 4 else 8  # the kernel for 2 bits is missing on many processors
        self._block = self._block_size()
        self._numbers = itertools.count()
        self._nodes: list[ir.Node] = []
        self.kernels: set[str] = set()

    def replace(self) -> None:
        """Rewrite every use."""
        if len(self._shape) == 2 and self._prox.parts is None:
            self._replace_uses(self._value, has_outputs_first=self._prox.input_dims(2) == [1])
        if self._value.uses() or self._value.is_graph_output():
            floats = self._unpacked()
            self._graph.insert_before(self._graph[0], self._take_nodes())
            self._value.replace_all_uses_with(floats, replace_graph_outputs=True)
            self.kernels.add(AS_FLOATS)

    def _replace_uses(self, value: ir.Value, has_outputs_first: bool) -> None:
        for node, place in list(value.uses()):
            if node.op_type == "Transpose" and list(node.attributes.get_ints("perm", [1, 0])) == [1, 0]:
                self._replace_uses(node.outputs[0], not has_outputs_first)
                if not node.outputs[0].uses() and not node.outputs[0].is_graph_output():
                    _graph_of(node).remove(node, safe=True)
            elif (result := self._on_integers(node, place, has_outputs_first)) is not None:
                graph = _graph_of(node)
                ir.convenience.replace_nodes_and_values(
                    graph, node, [node], self._take_nodes(), node.outputs, [result]
                )

    def _on_integers(self, node: ir.Node, place: int, has_outputs_first: bool) -> ir.Value | None:
        """Return what stands for a node's output, or None if no integer kernel does its work."""
        get = node.attributes.get_int
        if node.op_type == "Gather" and place == 0 and has_outputs_first and not get("axis", 0):
            return self._rows(node.inputs[1])
        if node.op_type == "MatMul" and place == 1 and not has_outputs_first:
            return self._product(node.inputs[0])
        is_plain = all(node.attributes.get_float(factor, 1.0) == 1 for factor in ("alpha", "beta"))
        if node.op_type == "Gemm" and place == 1 and is_plain and not get("transA", 0):
            product = self._product(node.inputs[0]) if bool(get("transB", 0)) == has_outputs_first else None
            has_bias = len(node.inputs) > 2 and node.inputs[2] is not None
            return self._op("Add", product, node.inputs[2]) if product is not None and has_bias else product
        return None

    def _product(self, x: ir.Value | None) -> ir.Value | None:
        outputs, groups, _ = self._integers.shape
        if groups == 1 and self._width == 8:
            matrix, zero_points, scales = self._signed
            rounded, step, zero_point = self._node("DynamicQuantizeLinear", x, num_outputs=3).outputs
            sums = self._op("MatMulInteger", rounded, matrix, zero_point, zero_points)
            self.kernels.add("MatMulInteger")
            return self._op(
                "Mul", self._op("Cast", sums, to=ir.DataType.FLOAT), self._op("Mul", step, scales)
            )
        if self._block is None:
            return None
        self.kernels.add("MatMulNBits")
        sizes = {"K": self._columns, "N": outputs, "bits": self._width, "block_size": self._block}
        return self._op("MatMulNBits", x, *self._blocks, domain=CONTRIBUTED, accuracy_level=_IN_INT8, **sizes)

    def _rows(self, indices: ir.Value | None) -> ir.Value | None:
        if self._block is None or self._columns % self._block:
            return None
        self.kernels.add("GatherBlockQuantized")
        integers, *others = self._blocks
        table = self._op("Reshape", integers, self._constant(torch.tensor([len(self._integers), -1])))
        sizes = {"bits": self._width, "block_size": self._block, "gather_axis": 0, "quantize_axis": 1}
        return self._op("GatherBlockQuantized", table, indices, *others, domain=CONTRIBUTED, **sizes)

    def _block_size(self) -> int | None:
        """Return a size of the kernels' blocks that no group boundary falls within, if there is one."""
        _, groups, size = self._integers.shape
        block = math.gcd(size, _LARGEST_BLOCK)
        if groups == 1:
            return max(block, _SMALLEST_BLOCK)
        return block if block >= _SMALLEST_BLOCK else None

    @functools.cached_property
    def _blocks(self) -> list[ir.Value]:
        """The packed integers, the scales and the packed zero points, with each group cut into blocks."""
        assert self._block is not None
        outputs, groups, size = self._integers.shape
        group_of_block = (torch.arange(0, self._columns, self._block) // size).clamp(max=groups - 1)
        integers = _filled(self._integers.flatten(1)[:, : self._columns], self._block)
        zero_points = self._grid.zero_points[:, group_of_block, 0].to(torch.uint8)
        return [
            self._constant(self._packed(integers).view(outputs, len(group_of_block), -1)),
            self._constant(self._grid.scales[:, group_of_block, 0].float()),
            self._constant(self._packed(zero_points)),
        ]

    @functools.cached_property
    def _signed(self) -> list[ir.Value]:
        """The matrix as (inputs, outputs) and its zero points, in int8, and its scales."""
        middle = (self._grid.top + 1) // 2
        matrix, zero_points = self._integers[:, 0].T.int(), self._grid.zero_points.flatten().int()
        parts = (matrix - middle).to(torch.int8), (zero_points - middle).to(torch.int8)
        return [*map(self._constant, parts), self._constant(self._grid.scales.flatten().float())]

    def _unpacked(self) -> ir.Value:
        """Compute s·(q − z) in the weight's own layout. It is a constant, which the runtime folds."""
        differences = self._op(
            "Sub", self._as_floats(self._integers), self._as_floats(self._grid.zero_points)
        )
        groups = self._op("Mul", differences, self._constant(self._grid.scales.float()))
        rows = self._reshaped(groups, [len(self._integers), -1])
        rows = self._op("Slice", rows, *(self._constant(torch.tensor([n])) for n in (0, self._columns, 1)))
        arranged = self._prox.by_output(torch.empty(self._shape, device="meta"))
        order = sorted(range(arranged.dim()), key=arranged.stride, reverse=True)
        return self._reshaped(
            self._op("Transpose", self._reshaped(rows, list(arranged.shape)), perm=order), self._shape
        )

    def _as_floats(self, integers: Tensor) -> ir.Value:
        integers = integers.to(torch.uint8)
        if self._width == 8:
            stored = self._constant(integers)
        else:
            packed = self._packed(integers.reshape(1, -1))[0].numpy()
            stored = self._initializer(ir.PackedTensor(packed, ir.DataType.UINT4, shape=list(integers.shape)))
        return self._op("Cast", stored, to=ir.DataType.FLOAT)

    def _packed(self, rows: Tensor) -> Tensor:
        """Pack each row into whole bytes, with the first integer in the lowest bits."""
        filled = _filled(rows, 8 // self._width)
        return _packing.packed(filled.flatten(), 2**self._width - 1).view(len(rows), -1)

    def _reshaped(self, x: ir.Value, shape: list[int]) -> ir.Value:
        return self._op("Reshape", x, self._constant(torch.tensor(shape)))

    def _constant(self, x: Tensor) -> ir.Value:
        return self._initializer(ir.tensor(x.contiguous().numpy()))

    def _initializer(self, tensor: Any) -> ir.Value:
        tensor.name = self._new_name()
        value = ir.Value(
            name=tensor.name, shape=tensor.shape, type=ir.TensorType(tensor.dtype), const_value=tensor
        )
        self._graph.register_initializer(value)
        return value

    def _op(self, kind: str, *inputs: ir.Value | None, domain: str = "", **attributes: Any) -> ir.Value:
        return self._node(kind, *inputs, domain=domain, **attributes).outputs[0]

    def _node(
        self, kind: str, *inputs: ir.Value | None, domain: str = "", num_outputs: int = 1, **attributes: Any
    ) -> ir.Node:
        outputs = [ir.Value(name=self._new_name()) for _ in range(num_outputs)]
        self._nodes.append(
            ir.node(kind, inputs, attributes, domain=domain, outputs=outputs, name=self._new_name())
        )
        return self._nodes[-1]

    def _take_nodes(self) -> list[ir.Node]:
        nodes, self._nodes = self._nodes, []
        return nodes

    def _new_name(self) -> str:
        return f"{self._value.name}:{next(self._numbers)}"


def _filled(rows: Tensor, multiple: int) -> Tensor:
    return torch.nn.functional.pad(rows, (0, -rows.shape[1] % multiple))


def _graph_of(node: ir.Node) -> ir.Graph:
    assert isinstance(node.graph, ir.Graph)
    return node.graph
