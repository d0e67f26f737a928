"""The one compiled loop that runs every sampler's graph, as a list of instructions.

PyTensor would compile each new formula for about 20 seconds. This loop is compiled once, and a
graph reaches it as data. All values live in one vector of floats. An instruction is a row of
integers: its code, the number of elements, where to write them, where three operands begin, and
the stride of each, which is 0 for a single number and else 1.
"""

import numba
import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.engine.kernels import kernel

ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, LESS, LESS_EQUAL, EQUAL = range(8)
ABS, SQRT, EXP, LOG, LOG1P, SWITCH = range(8, 14)
#: These have no strides. The second operand of the first two begins in the table of indices, and
#: the third operand of the products is the length of their vector.
GATHER, SCATTER_ADD, MATRIX_VECTOR, VECTOR_MATRIX, SUM = range(14, 19)
#: The columns of an instruction.
WIDTH = 9

_inlined = numba.njit(forceinline=True, error_model="numpy")


@_inlined
def _scalar(code: int, x: float, y: float) -> float:
    if code == ADD:
        return x + y
    if code == SUBTRACT:
        return x - y
    if code == MULTIPLY:
        return x * y
    if code == DIVIDE:
        return x / y
    if code == MAXIMUM:
        return x if x > y or x != x else y
    if code == LESS:
        return 1.0 if x < y else 0.0
    if code == LESS_EQUAL:
        return 1.0 if x <= y else 0.0
    if code == EQUAL:
        return 1.0 if x == y else 0.0
    if code == ABS:
        return abs(x)
    if code == SQRT:
        return np.sqrt(x)
    if code == EXP:
        return np.exp(x)
    return np.log(x) if code == LOG else np.log1p(x)


@_inlined
def _vectorised(code: int, m: Array, n: int, out: int, a: int, b: int, sa: int, sb: int) -> None:
    """With `code` a constant, each of these loops becomes vector instructions."""
    if sa and sb:
        for i in range(n):
            m[out + i] = _scalar(code, m[a + i], m[b + i])
    elif sa:
        y = m[b]
        for i in range(n):
            m[out + i] = _scalar(code, m[a + i], y)
    else:
        x = m[a]
        for i in range(n):
            m[out + i] = _scalar(code, x, m[b + i])


@numba.njit(fastmath={"reassoc", "contract"})
def _dot(m: Array, n: int, a: int, b: int) -> float:
    total = 0.0
    for i in range(n):
        total += m[a + i] * m[b + i]
    return total


@numba.njit(fastmath={"reassoc"})
def _sum(m: Array, n: int, a: int) -> float:
    total = 0.0
    for i in range(n):
        total += m[a + i]
    return total


@kernel
def run(instructions: Indices, indices: Indices, m: Array) -> None:
    """Carry out `instructions` on the memory `m`. Unsigned, they need no check for wrapping."""
    for k in range(len(instructions)):
        code, n, out = instructions[k, 0], instructions[k, 1], instructions[k, 2]
        a, b, c = instructions[k, 3], instructions[k, 4], instructions[k, 5]
        sa, sb, sc = instructions[k, 6], instructions[k, 7], instructions[k, 8]
        if code == MULTIPLY:
            _vectorised(MULTIPLY, m, n, out, a, b, sa, sb)
        elif code == ADD:
            _vectorised(ADD, m, n, out, a, b, sa, sb)
        elif code == SUBTRACT:
            _vectorised(SUBTRACT, m, n, out, a, b, sa, sb)
        elif code == DIVIDE:
            _vectorised(DIVIDE, m, n, out, a, b, sa, sb)
        elif code < SWITCH:
            for i in range(n):
                m[out + i] = _scalar(code, m[a + i * sa], m[b + i * sb])
        elif code == SWITCH:
            for i in range(n):
                chosen, other = m[b + i * sb], m[c + i * sc]
                m[out + i] = chosen if m[a + i * sa] != 0 else other
        elif code == GATHER:
            for i in range(n):
                m[out + i] = m[indices[b + i]]
        elif code == SCATTER_ADD:
            for i in range(n):
                m[out + indices[b + i]] += m[a + i]
        elif code == MATRIX_VECTOR:
            for i in range(n):
                m[out + i] = _dot(m, c, a + i * c, b)
        elif code == VECTOR_MATRIX:
            for i in range(n):
                m[out + i] = 0.0
            for j in range(c):
                weight, row = m[b + j], a + j * n
                for i in range(n):
                    m[out + i] += weight * m[row + i]
        else:
            for i in range(n):
                m[out + i] = _sum(m, c, a + i * c)
