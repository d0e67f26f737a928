"""Row-wise expressions and their derivatives, evaluated over arrays."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from bayeslong._typing import Array, Tensor
from bayeslong.engine.linker import Linked, link

#: Rows evaluated at a time, so that the temporaries of a long expression stay in the CPU cache.
BLOCK = 16_384
#: The same, for the rows of a design matrix.
MATRIX_BLOCK = 4096
#: A narrow matrix is taken in longer blocks, of this many cells.
_MATRIX_CELLS = 100_000

Derivative = tuple[str, ...]


def _untraced() -> Any:
    """A context in which PyTensor keeps no stack trace for each variable, a fifth of its work."""
    return pytensor.config.change_flags(traceback__limit=0)


def row_blocks(rows: int, size: int = BLOCK) -> list[slice]:
    """Slices that cover `rows` rows, `size` at a time."""
    return [slice(start, start + size) for start in range(0, max(rows, 1), size)]


def matrix_blocks(matrix: Array) -> list[slice]:
    """Slices of a matrix's rows, each about as many cells as stay in the CPU cache."""
    return row_blocks(len(matrix), max(_MATRIX_CELLS // max(matrix.shape[1], 1), MATRIX_BLOCK))


def _in_blocks(function: Linked, arguments: Sequence[Any], inputs: int) -> list[Array]:
    """Evaluate `function`; the first `inputs` arguments decide the shape of every result."""
    shape = np.broadcast(*arguments[:inputs]).shape
    if not shape or shape[0] <= BLOCK:
        return [x if x.shape == shape else np.full(shape, x) for x in function(*arguments)]
    long = [np.ndim(x) == len(shape) and len(x) > 1 for x in arguments]
    results: list[Array] = []
    for rows in row_blocks(shape[0]):
        values = function(*(x[rows] if cut else x for x, cut in zip(arguments, long, strict=True)))
        results = results or [np.empty(shape) for _ in values]
        for result, value in zip(results, values, strict=True):
            result[rows] = value
    return results


def _fixed_part(outputs: Sequence[Tensor], moving: Sequence[Tensor]) -> list[Tensor]:
    """The last variables on the way to `outputs` that do not depend on `moving`."""
    depends, edge = set(moving), []
    for node in toposort(outputs):
        if depends.intersection(node.inputs):
            depends.update(node.outputs)
            edge += node.inputs
    return [x for x in dict.fromkeys([*edge, *outputs]) if x not in depends and x.owner]


class Pointwise:
    """A scalar PyTensor expression, with the derivatives that PyTensor finds for it.

    Parameters
    ----------
    expression
        Takes scalars by keyword and returns a scalar.
    arguments
        The names of those scalars.

    Notes
    -----
    A derivative is named by its variables: ``()`` is the value, ``("eta",)`` the first derivative
    and ``("eta", "zero")`` a mixed second one. Values are arrays or numbers that broadcast.
    """

    def __init__(self, expression: Callable[..., Tensor], arguments: Sequence[str]) -> None:
        self._inputs = {name: pt.dscalar(name) for name in arguments}
        with _untraced():
            self._graphs = {cast(Derivative, ()): pt.as_tensor(expression(**self._inputs))}
        self._linked: dict[Any, tuple[Linked, Linked]] = {}

    def _graph(self, derivative: Derivative) -> Tensor:
        if derivative not in self._graphs:
            self._graphs[derivative] = pytensor.grad(
                self._graph(derivative[:-1]),
                self._inputs[derivative[-1]],
                disconnected_inputs="ignore",
            )
        return self._graphs[derivative]

    def _stages(
        self, derivatives: tuple[Derivative, ...], moving: tuple[str, ...]
    ) -> tuple[Linked, Linked]:
        if (derivatives, moving) not in self._linked:
            with _untraced():
                outputs = [
                    self._graph(tuple(sorted(derivative, key=list(self._inputs).index)))
                    for derivative in derivatives
                ]
            variables = [self._inputs[name] for name in moving]
            fixed = [x for name, x in self._inputs.items() if name not in moving]
            early = _fixed_part(outputs, variables)
            first = link(fixed, early, pointwise=True)
            second = link([*variables, *fixed, *early], outputs, pointwise=True)
            self._linked[derivatives, moving] = first, second
        return self._linked[derivatives, moving]

    def bind(
        self, derivatives: Sequence[Derivative], moving: Sequence[str], fixed: Mapping[str, Any]
    ) -> Callable[..., list[Array]]:
        """A function from the `moving` arguments, in order, to the listed derivatives.

        Whatever depends on the `fixed` arguments alone is worked out here, once. The function
        takes ``rows=`` to use a slice or selection of the fixed rows.
        """
        first, second = self._stages(tuple(derivatives), tuple(moving))
        held = [np.asarray(fixed[name], float) for name in self._inputs if name not in moving]
        held += first(*held)
        long = [k for k, x in enumerate(held) if np.ndim(x) and len(x) > 1]

        def evaluate(*values: Any, rows: Any = None) -> list[Array]:
            arguments = list(held)
            if rows is not None:
                for k in long:
                    arguments[k] = held[k][rows]
            return _in_blocks(second, [*values, *arguments], len(self._inputs))

        return evaluate

    def derivatives(self, derivatives: Sequence[Derivative], **values: Any) -> list[Array]:
        """The listed derivatives at `values`."""
        arrays = [np.asarray(values[name], float) for name in self._inputs]
        return self.bind(derivatives, tuple(self._inputs), {})(*arrays)

    def __call__(self, **values: Any) -> Array:
        """The expression at `values`."""
        return self.derivatives([()], **values)[0]
