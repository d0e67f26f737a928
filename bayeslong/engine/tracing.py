"""Run a graph once on example values, which shows every shape and all that is constant."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply

from bayeslong._typing import Array, Tensor
from bayeslong.engine.linker import Program, operation

#: Integers that these take do not decide the shapes of their results.
_SHAPE_KEEPING = (
    *("Elemwise", "DimShuffle", "MakeVector", "ScalarFromTensor", "TensorFromScalar", "Dot"),
    *("CheckAndRaise", "Assert", "All", "Any", "Sum", "Max", "Min", "CumOp"),
)
_VALUE_SHAPED = ("Nonzero", "ARange", "Unique")


class Unsteady(Exception):
    """Some shape depends on the values of the inputs."""


class Traced(Program):
    """The linker's program, with the node and an example of the result of each step."""

    def __init__(self, inputs: Sequence[Tensor], examples: Sequence[Array]) -> None:
        super().__init__(pointwise=False)
        self.examples: dict[str, Any] = {f"x{k}": x for k, x in enumerate(examples)}
        self.names.update(zip(inputs, self.examples, strict=True))
        self.nodes: dict[str, Apply] = {}

    def values(self, arguments: Sequence[str]) -> list[Any]:
        return [self.constants[x] if x in self.constants else self.examples[x] for x in arguments]

    def shortcut(self, node: Apply, arguments: list[str]) -> str | None:
        kind, values = type(node.op).__name__, self.values(arguments)
        filled = isinstance(getattr(node.op, "scalar_op", None), ps.Second)
        if kind in ("Shape", "Shape_i") or (filled and arguments[1] in self.constants):
            return self.constant(operation(node)(*values))
        if kind == "SpecifyShape" or (filled and np.shape(values[0]) == np.shape(values[1])):
            return arguments[filled]
        return super().shortcut(node, arguments)

    def emit(self, node: Apply, arguments: list[str]) -> list[str]:
        kind = type(node.op).__name__
        for name, variable in zip(arguments, node.inputs, strict=True):
            whole = not str(getattr(variable.type, "dtype", "")).startswith("float")
            deciding = kind in _VALUE_SHAPED or (whole and kind not in _SHAPE_KEEPING)
            if deciding and name not in self.constants and not isinstance(node.op, ps.ScalarOp):
                raise Unsteady
        targets = super().emit(node, arguments)
        if targets[0] not in self.constants:
            label = self.steps[-1][1]
            result = self.scope[label](*self.values(arguments))
            results = result if len(targets) > 1 else [result]
            self.examples.update(zip(targets, results, strict=True))
            self.nodes[label] = node
        return targets
