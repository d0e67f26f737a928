"""Numba loops, and their use as PyTensor operations."""

import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numba
import numpy as np
import pytensor.tensor as pt
from numba.core import event
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify

from bayeslong._typing import Tensor


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and cache it on disk where a folder can be written."""
    try:
        return numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:
        return numba.njit(error_model="numpy")(function)


class _Announcer(event.Listener):
    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def on_start(self, _: Any) -> None:
        if self.thread == threading.get_ident():
            self.thread = None
            print(
                "Compiling a few loops, which takes some seconds the first time.", file=sys.stderr
            )

    def on_end(self, _: Any) -> None:
        pass


def announcing_compilation() -> AbstractContextManager[Any]:
    """Say so, once, if this thread has to compile a kernel that is not in the cache."""
    return event.install_listener("numba:compile", _Announcer())


class KernelOp(Op):
    """A PyTensor operation whose work is one Numba loop.

    A subclass sets ``loop = staticmethod(...)``, a `kernel` that returns a tuple of two or more
    float arrays; `ndims`, their dimensions; and `reverse`, if it is to be differentiated. It then
    runs on every back end of PyTensor 2 and 3.
    """

    __props__ = ()
    loop: ClassVar[Callable[..., Any]]
    ndims: ClassVar[tuple[int, ...]]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        numba_funcify.register(cls)(lambda op, **_: cls.loop)

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in self.ndims]
        return Apply(self, [pt.as_tensor(x) for x in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        # One memory layout, so that Numba compiles the loop once.
        inputs = [np.asarray(x) for x in inputs]
        results = type(self).loop(
            *(x if x.flags.carray else np.array(x, order="C") for x in inputs)
        )
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result

    def reverse(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """Cotangents of the leading inputs; the inputs after them are not differentiated."""
        raise TypeError(f"{type(self).__name__} has no gradient.")

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        filled = [
            output.zeros_like() if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
        ]
        gradients = list(self.reverse(inputs, outputs, filled))
        return gradients + [x.zeros_like(dtype="float64") for x in inputs[len(gradients) :]]

    if not hasattr(Op, "pullback"):  # its name before PyTensor 3
        L_op = pullback
