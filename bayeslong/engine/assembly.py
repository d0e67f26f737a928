"""Instructions for the `interpreter`, from operations on arrays of addresses.

A value is known by the address of each of its elements. Indexing, reshaping, joining and
broadcasting therefore act on addresses, once, and cost nothing when the instructions run.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.engine import interpreter as codes

#: An address is the number of its buffer times this, plus its position in that buffer.
_SPAN = 2**32
#: Work is done once for each distinct element or row, if each occurs this often on average.
_REPEATS = 4


@dataclass
class Step:
    """One instruction, or one call of `function` from Python.

    Attributes
    ----------
    reads, writes
        Contiguous addresses; for a gather, `reads` holds any addresses.
    """

    code: int | None
    writes: list[Indices]
    reads: list[Indices]
    places: Indices | None = None
    function: Callable[..., Callable[[], Any]] | None = None


def _span(addresses: Indices) -> Indices:
    """The first address and the shape of a contiguous array, in no more memory than that."""
    return np.broadcast_to(addresses.flat[0] if addresses.size else 0, addresses.shape)


def _compact(addresses: Indices) -> Indices:
    """One address in place of many that are all the same."""
    flat = addresses.reshape(-1)
    return flat[:1] if (flat == flat[:1]).all() else flat


def repeated(rows: Array | Indices) -> tuple[Any, Indices] | None:
    """The distinct `rows` and the position of each among those, if they repeat often enough."""
    if len(rows) < 10 * _REPEATS or len(
        np.unique(rows.reshape(len(rows), -1)[:, -1])
    ) * _REPEATS > len(rows):
        return None
    distinct, positions = np.unique(rows, return_inverse=True, axis=0 if rows.ndim > 1 else None)
    return (distinct, positions.reshape(-1)) if len(distinct) * _REPEATS <= len(rows) else None


def is_contiguous(addresses: Indices) -> bool:
    return bool((np.diff(addresses.reshape(-1)) == 1).all())


@dataclass
class Assembly:
    """The steps so far, and the buffers that they use."""

    sizes: list[int] = field(default_factory=list)
    constants: dict[int, Array] = field(default_factory=dict)
    steps: list[Step] = field(default_factory=list)
    _numbers: dict[bytes, Indices] = field(default_factory=dict)
    _copies: dict[bytes, int] = field(default_factory=dict)

    def buffer(self, shape: Sequence[int]) -> Indices:
        self.sizes.append(int(np.prod(shape)))
        return ((len(self.sizes) - 1) * _SPAN + np.arange(self.sizes[-1])).reshape(shape)

    def constant(self, value: Any) -> Indices:
        value = np.asarray(value, float)
        if value.size and (value == value.flat[0]).all():
            if (key := value.flat[0].tobytes()) not in self._numbers:
                self._numbers[key] = self._stored(np.asarray(value.flat[0]))
            return np.broadcast_to(self._numbers[key], value.shape)
        if value.ndim == 1 and (few := repeated(value)):
            return self._stored(few[0])[few[1]]
        return self._stored(value)

    def _stored(self, value: Array) -> Indices:
        self.constants[len(self.sizes)] = value
        return self.buffer(value.shape)

    def is_number(self, addresses: Indices, value: float) -> bool:
        """Whether every element is the constant `value`."""
        known = self._numbers.get(np.float64(value).tobytes())
        return known is not None and bool((addresses == known).all())

    def copy(self, addresses: Indices) -> Indices:
        result = self.buffer(addresses.shape)
        self.steps.append(Step(codes.GATHER, [_span(result)], [addresses.reshape(-1)]))
        return result

    def known(self, addresses: Indices) -> Array | None:
        """The values at `addresses`, if those are all in one constant."""
        first, last = int(addresses.min()) // _SPAN, int(addresses.max()) // _SPAN
        if first == last and first in self.constants:
            return self.constants[first].reshape(-1)[addresses % _SPAN]
        return None

    def contiguous(self, addresses: Indices) -> Indices:
        if is_contiguous(addresses):
            return addresses
        if (key := hashlib.sha256(addresses.tobytes()).digest()) not in self._copies:
            values = self.known(addresses)
            copy = self.copy(addresses) if values is None else self._stored(values)
            self._copies[key] = int(copy.flat[0])
        return self._copies[key] + np.arange(addresses.size).reshape(addresses.shape)

    def _emit(self, code: int, shape: Sequence[int], *operands: Indices) -> Indices:
        reads = [_span(self.contiguous(x)) for x in operands]
        result = self.buffer(shape)
        self.steps.append(Step(code, [_span(result)], reads))
        return result

    def elementwise(self, code: int, *operands: Indices) -> Indices:
        shape = np.broadcast_shapes(*(x.shape for x in operands))
        flat = [_compact(np.broadcast_to(x, shape)) for x in operands]
        if all(len(x) == 1 for x in flat):
            return np.broadcast_to(self._emit(code, (), *flat), shape)
        return self._emit(code, shape, *flat)

    def scatter_add(self, base: Indices, places: Indices, values: Indices) -> Indices:
        """`base`, with `values` added at `places` in its flattened form."""
        if self.is_number(base, 0.0) and np.bincount(places).max(initial=0) <= 1:
            result = base.flatten()
            result[places] = values
            return result.reshape(base.shape)
        values, result = _span(self.contiguous(values)), self.copy(base)
        self.steps.append(Step(codes.SCATTER_ADD, [_span(result)], [values], places))
        return result

    def row_sums(self, matrix: Indices) -> Indices:
        if matrix.shape[1] == 1:
            return matrix[:, 0]
        if matrix.shape[1] < len(matrix):
            return self.product(matrix, self.constant(np.ones(matrix.shape[1])))
        return self._emit(codes.SUM, matrix.shape[:1], matrix)

    def product(self, matrix: Indices, vector: Indices) -> Indices:
        """A matrix times a vector, by loops that run along the longer side."""
        if matrix.shape[1] == 1:
            return self.elementwise(codes.MULTIPLY, matrix[:, 0], vector)
        if matrix.shape[1] >= len(matrix):
            return self._emit(codes.MATRIX_VECTOR, matrix.shape[:1], matrix, vector)
        if (values := self.known(matrix)) is not None and (few := repeated(values)):
            return self.product(self._stored(few[0]), vector)[few[1]]
        return self._emit(codes.VECTOR_MATRIX, matrix.shape[:1], matrix.T, vector)

    def call(
        self,
        function: Callable[..., Callable[[], Any]],
        operands: Sequence[Indices],
        shapes: Sequence[Sequence[int]],
    ) -> list[Indices]:
        """Leave a step to Python. `function(operands, results)` binds it to views of memory."""
        reads = [_span(self.contiguous(x)) for x in operands]
        results = [self.buffer(shape) for shape in shapes]
        self.steps.append(Step(None, [_span(x) for x in results], reads, function=function))
        return results

    def _starts(self, kept: Sequence[Indices]) -> tuple[Indices, int]:
        """Where each buffer lies, and their total size. One that is done with is used again."""

        def buffers(addresses: Indices) -> list[int]:
            whole = any(addresses.strides)
            return np.unique((addresses if whole else addresses.flat[:1]) // _SPAN).tolist()

        last_use = {
            buffer: k
            for k, step in enumerate(self.steps)
            for x in (*step.writes, *step.reads)
            for buffer in buffers(x)
        }
        lasting = {*self.constants, *(buffer for x in kept for buffer in buffers(x))}
        starts, end = np.full(len(self.sizes), -1), 0
        freed: dict[int, list[int]] = {}
        ending: dict[int, list[int]] = {}
        for buffer, k in last_use.items():
            ending.setdefault(k, []).extend([buffer] * (buffer not in lasting))
        written = [[y for x in step.writes for y in buffers(x)] for step in self.steps]
        for k, new in enumerate([sorted(lasting), *written], -1):
            for buffer in (x for x in new if starts[x] < 0):
                if freed.get(size := self.sizes[buffer]):
                    starts[buffer] = freed[size].pop()
                else:
                    starts[buffer], end = end, end + size
            for buffer in ending.get(k, []):
                freed.setdefault(self.sizes[buffer], []).append(starts[buffer])
        return starts, end

    def finish(self, kept: Sequence[Indices]) -> tuple[list[Callable[[], Any]], list[Array]]:
        """The calls that run the steps in order, and views of the contiguous values `kept`."""
        starts, size = self._starts(kept)
        memory = np.zeros(size)

        def located(addresses: Any) -> Any:
            return starts[addresses // _SPAN] + addresses % _SPAN

        def view(addresses: Indices) -> Array:
            start = located(addresses.flat[0]) if addresses.size else 0
            return memory[start : start + addresses.size].reshape(addresses.shape)

        for buffer, value in self.constants.items():
            memory[starts[buffer] : starts[buffer] + value.size] = value.reshape(-1)
        calls: list[Callable[[], Any]] = []
        pending: list[Step] = []
        for step in [*self.steps, None]:
            if step is not None and step.function is None:
                pending += [step] * bool(step.writes[0].size)
                continue
            calls += [_interpreted(pending, located, memory)] if pending else []
            if step is not None and step.function is not None:
                calls.append(step.function([*map(view, step.reads)], [*map(view, step.writes)]))
            pending = []
        return calls, [view(x) for x in kept]


def _interpreted(steps: list[Step], located: Callable[[Any], Any], memory: Array) -> Any:
    """One call of the interpreter that runs `steps`."""
    instructions: Any = np.zeros((len(steps), codes.WIDTH), np.uint64)
    tables: list[Any] = [np.zeros(0)]
    count = 0
    for row, step in zip(instructions, steps, strict=True):
        (result,), first = step.writes, step.reads[0]
        row[:3] = step.code, result.size, located(result.flat[0])
        for k, operand in enumerate(step.reads):
            row[3 + k], row[6 + k] = located(operand.flat[:1]).sum(), operand.size > 1
        if step.code in (codes.GATHER, codes.SCATTER_ADD):
            tables.append(located(first) if step.places is None else step.places)
            row[1], row[4], count = first.size, count, count + first.size
        elif step.code in (codes.MATRIX_VECTOR, codes.VECTOR_MATRIX, codes.SUM):
            row[5] = first.size // result.size
    return partial(codes.run, instructions, np.concatenate(tables).astype(np.uint64), memory)
