"""Link a graph whose inputs always have the same shapes, as those of a sampler do.

Running the graph once on example values shows every shape. All arithmetic on shapes then becomes
constant, and indexing by constants becomes one ``take`` or ``bincount``.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle

from bayeslong._typing import Array, Tensor
from bayeslong.engine.linker import Linked, Program, operation

_GETTERS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
_SETTERS = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
_SHAPE_KEEPING = (DimShuffle, MakeVector, ScalarFromTensor, TensorFromScalar, CheckAndRaise)
_VALUE_SHAPED = ("Nonzero", "ARange", "Unique")


def _numbered(like: Any) -> Array:
    return np.arange(float(np.size(like))).reshape(np.shape(like))


def _getter(general: Callable[..., Any], x: Any, *indices: Any) -> Callable[..., Any]:
    places = np.asarray(general(_numbered(x), *indices)).astype(np.intp)
    return lambda x, *_: x.take(places)


def _setter(node: Apply, x: Any, y: Any, *indices: Any) -> Callable[..., Any]:
    general, shape, size = operation(node), np.shape(x), np.size(x)
    counts = general(np.zeros(shape), np.ones(np.shape(y)), *indices)
    if node.op.set_instead_of_inc or counts.max(initial=0) <= 1:
        sources = general(np.zeros(shape), _numbered(y), *indices)[counts > 0].astype(np.intp)
        places, adding = np.flatnonzero(counts), not node.op.set_instead_of_inc

        def place(x: Array, y: Array, *_: Any) -> Array:
            result, values = np.array(x, float).ravel(), y.take(sources)
            result[places] = result[places] + values if adding else values
            return result.reshape(shape)

        return place
    rows = indices[0]
    if len(indices) > 1 or np.ndim(rows) != 1 or rows.dtype.kind not in "iu":
        return general
    leading = type(node.op).__name__.endswith("1") or getattr(node.op, "idx_list", (0,))[0] == 0
    if not leading or np.shape(y) != (len(rows), *shape[1:]):
        return general
    places = _numbered(x)[rows].astype(np.intp).ravel()
    return lambda x, y, _: x + np.bincount(places, y.ravel(), size).reshape(shape)


class _Shaped(Program):
    def __init__(self, examples: Sequence[Array]) -> None:
        super().__init__(pointwise=False)
        self.examples: dict[str, Any] = {f"x{k}": x for k, x in enumerate(examples)}
        self.steady = True  # until some shape is found to depend on values

    def values(self, arguments: list[str]) -> list[Any]:
        return [self.constants[x] if x in self.constants else self.examples[x] for x in arguments]

    def fixed(self, arguments: list[str]) -> bool:
        return all(name in self.constants for name in arguments)

    def shortcut(self, node: Apply, arguments: list[str]) -> str | None:
        kind = type(node.op).__name__
        if not self.steady:
            return super().shortcut(node, arguments)
        values = self.values(arguments)
        if kind in ("Shape", "Shape_i"):
            return self.constant(operation(node)(*values))
        if kind == "SpecifyShape":
            return arguments[0]
        if isinstance(getattr(node.op, "scalar_op", None), ps.Second):
            if arguments[1] in self.constants:
                return self.constant(operation(node)(*values))
            if np.shape(values[0]) == np.shape(values[1]):
                return arguments[1]
        return super().shortcut(node, arguments)

    def function(self, node: Apply, arguments: list[str]) -> Callable[..., Any]:
        kind, general = type(node.op).__name__, operation(node)
        if self.steady and not self.fixed(arguments) and node.inputs[0].type.dtype == "float64":
            if kind in _GETTERS and self.fixed(arguments[1:]):
                return _getter(general, *self.values(arguments))
            if kind in _SETTERS and self.fixed(arguments[2:]):
                return _setter(node, *self.values(arguments))
        return general

    def emit(self, node: Apply, arguments: list[str]) -> list[str]:
        # Only integers and booleans can decide a shape, and not in every operation.
        deciding = [
            name
            for name, variable in zip(arguments, node.inputs, strict=True)
            if not str(getattr(variable.type, "dtype", "")).startswith("float")
        ]
        harmless = isinstance(node.op, _SHAPE_KEEPING) or hasattr(node.op, "scalar_op")
        if (not harmless and not self.fixed(deciding)) or type(node.op).__name__ in _VALUE_SHAPED:
            self.steady = self.steady and self.fixed(arguments)
        targets = super().emit(node, arguments)
        if self.steady and not self.fixed(targets):
            with np.errstate(all="ignore"):
                result = self.scope[self.steps[-1][1]](*self.values(arguments))
            self.examples.update(
                zip(targets, result if len(targets) > 1 else [result], strict=True)
            )
        return targets


def link_shaped(
    inputs: Sequence[Tensor], outputs: Sequence[Tensor], examples: Sequence[Array]
) -> Linked:
    """`linker.link`, for inputs that will always be shaped like `examples`."""
    return _Shaped(examples).link(inputs, outputs)
