"""Turn a PyTensor graph into a straight-line function of NumPy calls.

PyTensor's C and Numba back ends take seconds to compile each graph, far longer than a fit takes.
Our graphs are short chains of whole-array operations, on which NumPy's vectorised loops are as
quick. Linking them to NumPy takes milliseconds, needs no compiler and writes no cache.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import scipy.special
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.random.type import RandomType

from bayeslong._typing import Array, Tensor
from bayeslong.errors import OptionError

Linked = Callable[..., tuple[Any, ...]]

#: How many graphs this process has linked; tests use it to show that a refit links none.
links_made = 0
#: For fewer values than this, a table of a function saves less than it costs.
_MANY_VALUES = 2000


def _sigmoid(x: Array) -> Array:
    return 1.0 / (1.0 + np.exp(-x))


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2.0), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _trigamma(x: Array) -> Array:
    """For positive x, by recurrence and the asymptotic series: a tenth of SciPy's time."""
    head = sum(1.0 / np.square(x + j) for j in range(10))
    t = 1.0 / (x + 10.0)
    series = np.polyval([7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6], t * t)
    return head + t * (1.0 + t * (0.5 + t * series))


def _gammaln(x: Array) -> Array:
    """Many small whole numbers, as in the factorials of counts, are looked up in a table."""
    if np.size(x) >= _MANY_VALUES and x.flat[0] % 1 == 0 and x.min() >= 0:
        largest = x.max()
        if largest < x.size / 4 and np.array_equal(whole := x.astype(np.intp), x):
            return scipy.special.gammaln(np.arange(largest + 1.0)).take(whole)
    return scipy.special.gammaln(x)


def _second(shape_of: Array, value: Array) -> Array:
    if np.shape(shape_of) == np.shape(value):
        return value
    return np.full(np.broadcast(shape_of, value).shape, value)


def _on_floats(function: Callable[..., Any], *arguments: Array) -> Array:
    return function(*(np.asarray(x, float) for x in arguments))


def _fold(ufunc: np.ufunc, *terms: Array) -> Array:
    return reduce(ufunc, terms)


_SCALAR_OPS: dict[str, Callable[..., Any]] = {
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "GammaLn": _gammaln,
    "TriGamma": _trigamma,
    "Second": _second,
    "Identity": np.asarray,
    "Clip": np.clip,
}


def _elementwise(node: Apply) -> Callable[..., Any] | None:
    op = node.op.scalar_op
    if isinstance(op, ps.Cast):
        return partial(np.asarray, dtype=node.outputs[0].type.dtype)
    if isinstance(op, ps.Add | ps.Mul):
        ufunc = np.add if isinstance(op, ps.Add) else np.multiply
        return ufunc if len(node.inputs) == 2 else partial(_fold, ufunc)
    if type(op).__name__ in _SCALAR_OPS:
        return _SCALAR_OPS[type(op).__name__]
    if getattr(op, "nfunc_spec", None):
        module, _, name = op.nfunc_spec[0].rpartition(".")
        return getattr(scipy.special if module else np, name, None)
    return None


def _shuffle(op: DimShuffle) -> Callable[[Array], Array]:
    order = (*op.shuffle, *op.drop)
    index = (*(None if x == "x" else slice(None) for x in op.new_order), *[0] * len(op.drop))
    return lambda x: np.asarray(x).transpose(order)[index]


def _perform(node: Apply, *inputs: Any) -> Any:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, [np.asarray(x) if np.isscalar(x) else x for x in inputs], storage)
    return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]


def operation(node: Apply) -> Callable[..., Any]:
    """A function from the values of a node's inputs to those of its outputs."""
    op = node.op
    if isinstance(op, Elemwise) and (function := _elementwise(node)) is not None:
        floating = [x.type.dtype.startswith("float") for x in (*node.outputs, *node.inputs)]
        # On integers NumPy's reciprocal truncates, and its logarithm may take half precision.
        whole = floating[0] and not any(floating[1:])
        return partial(_on_floats, function) if whole else function
    if isinstance(op, DimShuffle):
        return _shuffle(op)
    if isinstance(op, Sum):
        return partial(np.add.reduce, axis=op.axis, dtype=node.outputs[0].type.dtype)
    if isinstance(op, Alloc):
        return lambda value, *shape: np.full(tuple(map(int, shape)), value)
    if isinstance(getattr(op, "core_op", op), Dot):
        return np.matmul
    if isinstance(op, HasInnerGraph):  # a Scan, which must be set up by PyTensor itself
        copy = op.make_node(*(x.type() for x in node.inputs))
        outputs = copy.outputs if len(node.outputs) > 1 else copy.outputs[0]
        return pytensor.function(copy.inputs, outputs, Mode("py", None), accept_inplace=True)
    return partial(_perform, node)


class Program:
    """Source lines, with repeated work merged and constant work done once."""

    def __init__(self, pointwise: bool) -> None:
        self.pointwise = pointwise
        self.names: dict[Tensor, str] = {}
        self.scope: dict[str, Any] = {"errstate": np.errstate}
        self.constants: dict[str, Any] = {}
        self.computed: dict[tuple[Any, ...], list[str]] = {}
        self.steps: list[tuple[list[str], str, list[str]]] = []

    def constant(self, value: Any) -> str:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "f":
            value = value.astype(np.float64)  # PyTensor keeps 0.5 as float32
        small = isinstance(value, np.ndarray | np.generic) and value.size == 1
        key = (value.dtype.str, value.shape, value.tobytes()) if small else (id(value),)
        name = self.computed.setdefault(key, [f"c{len(self.constants)}"])[0]
        self.constants[name] = value
        return name

    def name(self, variable: Tensor) -> str:
        if variable not in self.names:
            if isinstance(variable.type, RandomType):
                raise OptionError(
                    "The graph depends on a random variable that is no part of the model. Name "
                    "that variable in the model, or give it a fixed value."
                )
            value = variable.data if isinstance(variable, Constant) else variable.get_value()
            self.names[variable] = self.constant(value)
        return self.names[variable]

    def shortcut(self, node: Apply, arguments: list[str]) -> str | None:
        """The argument that an operation merely passes on, if there is one."""
        op = getattr(node.op, "scalar_op", None)
        if self.pointwise and isinstance(op, ps.Second):
            return arguments[1]
        if not isinstance(op, ps.Add | ps.Mul):
            return None
        unit = float(isinstance(op, ps.Mul))
        kept = [
            (name, variable)
            for name, variable in zip(arguments, node.inputs, strict=True)
            if np.size(value := self.constants.get(name, ())) != 1 or value != unit
        ]
        same_type = len(kept) == 1 and kept[0][1].type == node.outputs[0].type
        return kept[0][0] if same_type else None

    def add(self, node: Apply) -> None:
        arguments = [self.name(variable) for variable in node.inputs]
        key = (node.op, *arguments)
        if (passed := self.shortcut(node, arguments)) is not None:
            self.computed[key] = [passed]
        elif isinstance(node.op, OpFromGraph):
            self.computed[key] = self.inlined(node.op, arguments)
        elif key not in self.computed:
            self.computed[key] = self.emit(node, arguments)
        for output, name in zip(node.outputs, self.computed[key], strict=True):
            self.names.setdefault(output, name)

    def inlined(self, op: OpFromGraph, arguments: list[str]) -> list[str]:
        outer, self.names = self.names, dict(zip(op.inner_inputs, arguments, strict=True))
        for node in toposort(op.inner_outputs):
            self.add(node)
        results, self.names = [self.name(x) for x in op.inner_outputs], outer
        return results

    def emit(self, node: Apply, arguments: list[str]) -> list[str]:
        function = operation(node)
        if all(name in self.constants for name in arguments):
            values = [self.constants[name] for name in arguments]
            with np.errstate(all="ignore"):
                result = function(*values)
            return [self.constant(x) for x in (result if len(node.outputs) > 1 else [result])]
        label = f"f{len(self.steps)}"
        self.scope[label] = function
        targets = [f"v{len(self.steps)}_{k}" for k in range(len(node.outputs))]
        self.steps.append((targets, label, arguments))
        return targets

    def needed_steps(self, results: list[str]) -> list[tuple[list[str], str, list[str], list[str]]]:
        """The steps that `results` need, each with the values that it is the last to use."""
        needed, steps = set(results), []
        for targets, label, arguments in reversed(self.steps):
            if needed.intersection(targets):
                last = sorted({name for name in arguments if name[0] == "v"} - needed)
                needed.update(arguments)
                steps.append((targets, label, arguments, last))
        return steps[::-1]

    def source(self, parameters: list[str], results: list[str]) -> str:
        body = []
        for targets, label, arguments, last in self.needed_steps(results):
            body.append(f"{', '.join(targets)} = {label}({', '.join(arguments)})")
            body += [f"del {', '.join(last)}"] if last else []
        body.append(f"return ({''.join(name + ', ' for name in results)})")
        head = f"def linked({', '.join(parameters)}):\n    with errstate(all='ignore'):\n"
        return head + "".join(f"        {line}\n" for line in body)

    def link(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Linked:
        global links_made
        links_made += 1
        parameters = [f"x{k}" for k in range(len(inputs))]
        self.names.update(zip(inputs, parameters, strict=True))
        for node in toposort(outputs, blockers=inputs):
            self.add(node)
        source = self.source(parameters, [self.name(output) for output in outputs])
        scope = self.scope | self.constants
        exec(compile(source, "<bayeslong graph>", "exec"), scope)
        return scope["linked"]


def link(inputs: Sequence[Tensor], outputs: Sequence[Tensor], *, pointwise: bool = False) -> Linked:
    """A function from the values of `inputs` to a tuple of the values of `outputs`.

    Results may share memory with the arguments or with each other, so do not write to them. With
    `pointwise`, the graph holds scalars only and the function broadcasts over arrays; a result
    then has the shape of just those arguments that it depends on.
    """
    return Program(pointwise).link(inputs, outputs)
