"""From PyTensor's operations to the steps of an `Assembly`.

Arithmetic goes to the compiled `interpreter`. Long exponentials and logarithms go to NumPy, whose
loops for them are faster, and so does whatever the interpreter does not know.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.math import Dot, Sum

from bayeslong._typing import Array, Indices
from bayeslong.engine import interpreter as codes
from bayeslong.engine.assembly import Assembly, is_contiguous, repeated
from bayeslong.engine.kernels import KernelOp
from bayeslong.engine.linker import operation
from bayeslong.engine.tracing import Traced

#: From this many elements on, a call of NumPy's exp or log takes less time than the interpreter's.
_LONG = 100
#: A product of two matrices is interpreted if one of them has at most this many vectors.
_FEW = 6

#: Operations that only move the elements of their first input.
_MOVING = (
    *("DimShuffle", "Reshape", "Alloc", "Split", "ViewOp", "DisconnectedGrad"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
)
_SETTERS = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")

_Recipe = Callable[..., Indices]


def _recipes(assembly: Assembly) -> dict[str, _Recipe]:
    """PyTensor's scalar operations, by name, in terms of the interpreter's."""
    number = assembly.constant
    add, subtract, divide, maximum, absolute, less, less_equal, equal = (
        partial(assembly.elementwise, code)
        for code in (
            *(codes.ADD, codes.SUBTRACT, codes.DIVIDE, codes.MAXIMUM, codes.ABS),
            *(codes.LESS, codes.LESS_EQUAL, codes.EQUAL),
        )
    )

    def multiply(x: Indices, y: Indices) -> Indices:
        for unit, other in ((x, y), (y, x)):
            if assembly.is_number(unit, 1.0):
                return np.broadcast_arrays(other, unit)[0]
        return assembly.elementwise(codes.MULTIPLY, x, y)

    def transcendental(code: int, ufunc: np.ufunc, x: Indices) -> Indices:
        if x.size < _LONG or (x == x.flat[0]).all():
            return assembly.elementwise(code, x)
        return assembly.call(partial(_bind_ufunc, ufunc), [x], [x.shape])[0]

    def negative(x: Indices) -> Indices:
        return multiply(x, number(-1.0))

    exp = partial(transcendental, codes.EXP, np.exp)
    log1p = partial(transcendental, codes.LOG1P, np.log1p)
    return {
        "Add": lambda *x: reduce(add, x),
        "Mul": lambda *x: reduce(multiply, x),
        "Sub": subtract,
        "TrueDiv": divide,
        "Neg": negative,
        "Reciprocal": lambda x: divide(number(1.0), x),
        "Sqr": lambda x: multiply(x, x),
        "Sqrt": partial(assembly.elementwise, codes.SQRT),
        "Abs": absolute,
        "Exp": exp,
        "Log": partial(transcendental, codes.LOG, np.log),
        "Log1p": log1p,
        "Sigmoid": lambda x: divide(number(1.0), add(number(1.0), exp(negative(x)))),
        "Softplus": lambda x: add(maximum(x, number(0.0)), log1p(exp(negative(absolute(x))))),
        **dict.fromkeys(("Maximum", "ScalarMaximum"), maximum),
        "LT": less,
        "LE": less_equal,
        "GT": lambda x, y: less(y, x),
        "GE": lambda x, y: less_equal(y, x),
        "EQ": equal,
        "NEQ": lambda x, y: subtract(number(1.0), equal(x, y)),
        "Sign": lambda x: subtract(less(number(0.0), x), less(x, number(0.0))),
        "Switch": partial(assembly.elementwise, codes.SWITCH),
        "Identity": lambda x: x,
        "Second": lambda x, y: np.broadcast_arrays(y, x)[0],
    }


def _bind_ufunc(ufunc: np.ufunc, operands: list[Array], results: list[Array]) -> Any:
    return partial(ufunc, *operands, *results)


def _bind(
    node: Apply,
    arguments: Sequence[Any],
    variable: list[int],
    views: list[Array],
    results: list[Array],
) -> Callable[[], None]:
    """The call of any operation, whose `variable` arguments are `views` of the memory."""
    function, arguments, several = operation(node), list(arguments), len(results) > 1
    if isinstance(node.op, KernelOp):
        function, arguments = type(node.op).loop, [np.array(x, order="C") for x in arguments]
    for k, view in zip(variable, views, strict=True):
        arguments[k] = view
    casts = [(k, arguments[k], node.inputs[k].type.dtype) for k in variable]
    casts = [cast for cast in casts if not cast[2].startswith("float")]

    def call() -> None:
        for k, view, dtype in casts:
            arguments[k] = view.astype(dtype)
        values = function(*arguments)
        for result, value in zip(results, values if several else (values,), strict=False):
            result[...] = value

    return call


def _numbered(like: Any) -> Array:
    return np.arange(float(np.size(like))).reshape(np.shape(like))


def _destinations(node: Apply, x: Any, y: Any, *indices: Any) -> tuple[Indices, Indices] | None:
    """The places in `x` that setting or adding `y` changes, and the element of `y` for each."""
    general, shape = operation(node), np.shape(x)
    counts = general(np.zeros(shape), np.ones(np.shape(y)), *indices)
    if node.op.set_instead_of_inc or counts.max(initial=0) <= 1:
        sources = general(np.zeros(shape), _numbered(y), *indices)[counts > 0]
        return np.flatnonzero(counts), sources.astype(np.intp)
    leading = type(node.op).__name__.endswith("1") or getattr(node.op, "idx_list", (0,))[0] == 0
    rows = indices[0]
    if leading and len(indices) == 1 and np.shape(y) == (*np.shape(rows), *shape[1:]):
        return _numbered(x)[rows].astype(np.intp).ravel(), np.arange(np.size(y))
    return None


class Lowering:
    """Turns each step of a traced program into the steps of an `Assembly`."""

    def __init__(self, program: Traced) -> None:
        self.program, self.assembly = program, Assembly()
        self.recipes = _recipes(self.assembly)
        self.addresses: dict[str, Indices] = {}

    def address(self, name: str) -> Indices:
        if name not in self.addresses:
            self.addresses[name] = self.assembly.constant(self.program.constants[name])
        return self.addresses[name]

    def _recipe(self, node: Apply, arguments: list[str]) -> _Recipe:
        kind, result = type(node.op.scalar_op).__name__, node.outputs[0].dtype
        logical = all(x.dtype == "bool" for x in node.inputs)
        if kind == "Cast" and result.startswith("float"):
            kind = "Identity"
        elif logical and result == "bool":
            kind = {"AND": "Mul", "OR": "Maximum", "Add": "Maximum"}.get(kind, kind)
        elif kind == "Pow" and np.size(power := self.program.constants.get(arguments[1], ())) == 1:
            if (exponent := power.item()) in range(1, 10):
                return lambda x, _: self.recipes["Mul"](*[x] * int(exponent))
            if exponent in (0.5, -1):
                return lambda x, _: self.recipes["Sqrt" if exponent > 0 else "Reciprocal"](x)

        def in_python(*operands: Indices) -> Indices:
            bind = partial(_bind, node, operands, list(range(len(operands))))
            return self.assembly.call(bind, operands, [np.broadcast(*operands).shape])[0]

        return self.recipes.get(kind, in_python)

    def _elementwise(self, node: Apply, arguments: list[str]) -> Indices:
        """Where one operand has few distinct elements, as counts do, each is worked on once."""
        recipe, operands = self._recipe(node, arguments), [*map(self.address, arguments)]
        varying = [x for x in operands if (x != x.flat[:1]).any()]
        if (
            len(varying) != 1
            or is_contiguous(varying[0])
            or not (few := repeated(varying[0].ravel()))
        ):
            return recipe(*operands)
        result = recipe(*(few[0] if x is varying[0] else x.flat[:1] for x in operands))
        return np.broadcast_to(
            result[few[1]].reshape(varying[0].shape), np.broadcast(*operands).shape
        )

    def _product(self, left: Indices, right: Indices) -> Indices | None:
        left = left if left.ndim == 2 else left[None]
        right = right if right.ndim == 2 else right[:, None]
        if left.shape[1] == 1:
            return self.recipes["Mul"](left, right)
        if min(len(left), right.shape[1]) > _FEW or not left.size or not right.size:
            return None
        if right.shape[1] <= len(left):
            return np.column_stack([self.assembly.product(left, x) for x in right.T])
        return np.vstack([self.assembly.product(right.T, x) for x in left])

    def _moved(self, node: Apply, arguments: list[str], moving: slice) -> Any:
        values = self.program.values(arguments)
        values[moving] = [self.address(name).astype(float) for name in arguments[moving]]
        result = operation(node)(*values)
        return [np.asarray(x).astype(np.int64) for x in (result if node.nout > 1 else [result])]

    def _interpreted(self, node: Apply, arguments: list[str]) -> Any:
        """The addresses of a node's result or results, or None if it must be left to Python."""
        op, kind, values = node.op, type(node.op).__name__, self.program.values(arguments)
        if kind == "Elemwise" and node.nout == 1:
            return self._elementwise(node, arguments)
        if kind == "MakeVector":
            return np.array([self.address(name) for name in arguments])
        if kind == "All" and node.inputs[0].ndim == 1 and node.inputs[0].dtype == "bool":
            count = self.assembly.constant(len(values[0]))
            return self.recipes["EQ"](
                self.assembly.row_sums(self.address(arguments[0])[None]), count
            )
        if kind != "DimShuffle" and node.outputs[0].type.dtype != "float64":
            return None
        if kind in _MOVING:
            return self._moved(node, arguments, slice(1))
        if kind == "Join":  # before PyTensor 3, its first input is the axis
            return self._moved(node, arguments, slice(int(not np.ndim(values[0])), None))
        if kind == "Max" and op.axis == (0,) and 0 < len(values[0]) <= 2 * _FEW:
            return reduce(self.recipes["Maximum"], map(np.asarray, self.address(arguments[0])))
        if isinstance(getattr(op, "core_op", op), Dot) and node.outputs[0].ndim <= 2:
            return self._product(*map(self.address, arguments))
        if isinstance(op, Sum) and np.size(values[0]):
            x = self.address(arguments[0])
            axes = list(range(x.ndim) if op.axis is None else op.axis)
            x = np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim))
            return self.assembly.row_sums(
                x.reshape(int(np.prod(x.shape[: x.ndim - len(axes)])), -1)
            )
        if kind in _SETTERS and (destinations := _destinations(node, *values)):
            x, y = map(self.address, arguments[:2])
            places, added = destinations[0], y.reshape(-1)[destinations[1]]
            if not op.set_instead_of_inc:
                return self.assembly.scatter_add(x, places, added)
            x = x.flatten()
            x[places] = added
            return x
        return None

    def add(self, targets: list[str], node: Apply, arguments: list[str]) -> None:
        shapes = [np.shape(x) for x in self.program.values(targets)]
        if (results := self._interpreted(node, arguments)) is None:
            variable = [k for k, name in enumerate(arguments) if name not in self.program.constants]
            bind = partial(_bind, node, self.program.values(arguments), variable)
            operands = [self.address(arguments[k]) for k in variable]
            results = self.assembly.call(bind, operands, shapes)
        results = results if isinstance(results, list) else [results]
        for name, result, shape in zip(targets, results, shapes, strict=True):
            self.addresses[name] = np.asarray(result).reshape(shape)
