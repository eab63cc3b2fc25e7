"""Writes an ONNX graph from arithmetic that reads like NumPy's.

All numbers are float32, because ONNX Runtime lacks many operators for other types. Axis 0 is the batch.
"""

from collections.abc import Sequence
from functools import cached_property, partialmethod
from typing import Any, TypeAlias

import numpy as np
import onnx
from onnx import TensorProto, compose, helper, numpy_helper

Operand: TypeAlias = "Tensor | np.ndarray | float"

_TO_THE_END = 2**62


class GraphBuilder:
    """The nodes and constants of a graph that is being written."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self._known: dict[tuple[Any, ...], Tensor] = {}

    def constant(self, values: Any, dtype: type = np.float32) -> "Tensor":
        array: np.ndarray = np.asarray(values, dtype)
        key = (array.dtype, array.shape, array.tobytes())
        if key not in self._known:
            self._known[key] = Tensor(self, f"c{len(self._known)}")
            self.constants.append(numpy_helper.from_array(array, self._known[key].name))
        return self._known[key]

    def node(self, operator: str, *inputs: Operand, output: str = "", **attributes: Any) -> "Tensor":
        names = [(each if isinstance(each, Tensor) else self.constant(each)).name for each in inputs]
        output = output or f"t{len(self.nodes)}"
        # ONNX Runtime 1.21 names the nodes that it fuses after these, and refuses a graph in which two are alike.
        self.nodes.append(helper.make_node(operator, names, [output], f"n{len(self.nodes)}", **attributes))
        return Tensor(self, output)

    def inline(self, graph: onnx.GraphProto, prefix: str, **inputs: "Tensor") -> "Tensor":
        """The first output of another graph, which is copied into this one."""
        graph = compose.add_prefix_graph(graph, prefix)
        for name, tensor in inputs.items():
            self.node("Identity", tensor, output=prefix + name)
        self.nodes.extend(graph.node)
        self.constants.extend(graph.initializer)
        return Tensor(self, graph.output[0].name)

    def fourier(self, rows: np.ndarray, columns: np.ndarray, period: int) -> "tuple[Tensor, Tensor]":
        """The real and imaginary parts of exp(-2πi × row × column / period).

        The runtime works them out as it loads the file, so they take no room in it. ONNX's own DFT has no kernel
        for CUDA.
        """
        steps = (self.constant(rows[:, None]) * columns).apply("Mod", period, fmod=1)
        angles = steps * (-2 * np.pi / period)
        return angles.apply("Cos"), angles.apply("Sin")


class Tensor:
    """A value in a graph. A comparison gives a `Mask`, which counts as 0 or 1 in arithmetic."""

    __array_ufunc__ = None  # So that `array * tensor` comes here.

    def __init__(self, builder: GraphBuilder, name: str) -> None:
        self.builder, self.name = builder, name

    @property
    def number(self) -> "Tensor":
        return self

    def apply(self, operator: str, *others: Operand, **attributes: Any) -> "Tensor":
        numbers = (each.number if isinstance(each, Tensor) else each for each in (self, *others))
        return self.builder.node(operator, *numbers, **attributes)

    def _reflected(self, operator: str, other: Operand) -> "Tensor":
        return self.builder.node(operator, other, self.number)

    def _compare(self, operator: str, other: Operand) -> "Mask":
        return Mask(self.builder, self.apply(operator, other).name)

    def _integers(self, *values: Any) -> "list[Tensor]":
        return [self.builder.constant(each, np.int64) for each in values]

    __add__ = __radd__ = partialmethod(apply, "Add")
    __mul__ = __rmul__ = partialmethod(apply, "Mul")
    __sub__, __rsub__ = partialmethod(apply, "Sub"), partialmethod(_reflected, "Sub")
    __truediv__, __rtruediv__ = partialmethod(apply, "Div"), partialmethod(_reflected, "Div")
    __matmul__ = partialmethod(apply, "MatMul")
    __neg__ = partialmethod(apply, "Neg")
    __abs__ = partialmethod(apply, "Abs")
    __lt__ = partialmethod(_compare, "Less")
    __gt__ = partialmethod(_compare, "Greater")
    equals = partialmethod(_compare, "Equal")
    at_least = partialmethod(apply, "Max")
    at_most = partialmethod(apply, "Min")
    log = partialmethod(apply, "Log")
    exp = partialmethod(apply, "Exp")
    sqrt = partialmethod(apply, "Sqrt")
    floor = partialmethod(apply, "Floor")

    def square(self) -> "Tensor":
        return self * self

    def clip(self, lowest: float, highest: float) -> "Tensor":
        return self.apply("Clip", lowest, highest)

    def is_nan(self) -> "Mask":
        return Mask(self.builder, self.apply("IsNaN").name)

    def __getitem__(self, parts: tuple[slice, ...]) -> "Tensor":
        """Slices only, with steps that go forward."""
        cuts = [
            (part.start or 0, _TO_THE_END if part.stop is None else part.stop, axis, part.step or 1)
            for axis, part in enumerate(parts)
            if part != slice(None)
        ]
        return self.apply("Slice", *self._integers(*zip(*cuts, strict=True)))

    def reshape(self, *sizes: int) -> "Tensor":
        """`sizes` are those after the batch's."""
        return self.apply("Reshape", *self._integers([0, *sizes]))

    def transpose(self, *axes: int) -> "Tensor":
        return self.apply("Transpose", perm=axes)

    def pad(self, before: int, after: int) -> "Tensor":
        """With zeros, along the last axis."""
        widths, axes = self._integers([before, after], [-1])
        return self.apply("Pad", widths, 0.0, axes)

    def _reduce(self, operator: str, axis: int = -1) -> "Tensor":
        """The axis is kept, with a size of one."""
        return self.apply(operator, *self._integers([axis]))

    sum = partialmethod(_reduce, "ReduceSum")
    mean = partialmethod(_reduce, "ReduceMean")
    max = partialmethod(_reduce, "ReduceMax")
    min = partialmethod(_reduce, "ReduceMin")
    sum_of_squares = partialmethod(_reduce, "ReduceSumSquare")

    def cumsum(self, *, exclusive: bool = False) -> "Tensor":
        return self.apply("CumSum", *self._integers(-1), exclusive=int(exclusive))

    def take(self, places: np.ndarray) -> "Tensor":
        """The same `places` of the last axis in every row."""
        return self.apply("Gather", *self._integers(places), axis=-1)

    @cached_property
    def as_int32(self) -> "Tensor":
        return self.apply("Cast", to=TensorProto.INT32)

    def gather(self, places: "Tensor") -> "Tensor":
        """[batch, n] at each row's own `places` [batch, m]."""
        return self.apply("GatherElements", places.as_int32, axis=1)

    def sums_at(self, places: "Tensor") -> "Tensor":
        """[batch, n], with each value moved to its place, and those that share a place added up."""
        return (self * 0.0).apply("ScatterElements", places.as_int32, self, axis=1, reduction="add")


class Mask(Tensor):
    """A tensor of booleans."""

    @cached_property
    def number(self) -> Tensor:
        return self.builder.node("Cast", self, to=TensorProto.FLOAT)

    def _logic(self, operator: str, *others: "Mask") -> "Mask":
        return Mask(self.builder, self.builder.node(operator, self, *others).name)

    __and__ = partialmethod(_logic, "And")
    __or__ = partialmethod(_logic, "Or")
    __invert__ = partialmethod(_logic, "Not")

    def choose(self, if_true: Operand, if_false: Operand) -> Tensor:
        return self.builder.node("Where", self, if_true, if_false)


def join(parts: Sequence[Tensor], axis: int = -1) -> Tensor:
    return parts[0].apply("Concat", *parts[1:], axis=axis)


def log_add_exp(one: Tensor, other: Tensor) -> Tensor:
    return one.at_least(other) + (1 + (-abs(one - other)).exp()).log()


class State:
    """The input `state` and the output `next_state`, in named parts. Every part must take zeros as a new night."""

    def __init__(self, builder: GraphBuilder) -> None:
        self.size = 0
        self._input = Tensor(builder, "state")
        self._next: dict[str, Tensor] = {}

    def read(self, name: str, size: int = 1) -> Tensor:
        """[batch, size]."""
        self._next[name] = self._input[:, self.size : self.size + size]
        self.size += size
        return self._next[name]

    def write(self, name: str, values: Tensor) -> None:
        self._next[name] = values.reshape(-1)

    def next(self) -> Tensor:
        return join(list(self._next.values()))
