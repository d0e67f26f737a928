"""A graph whose inputs always have the same shapes, as a sampler's do, ready to run many times."""

import contextvars
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort

from bayeslong._typing import Array, Tensor
from bayeslong.engine.linker import link
from bayeslong.engine.lowering import Lowering
from bayeslong.engine.tracing import Traced, Unsteady


class Tape:
    """Evaluates `outputs` at a vector like `example`, the value of the tensor `point`.

    A call gives arrays that the next call overwrites, so each thread needs a tape of its own.
    """

    def __init__(self, point: Tensor, outputs: Sequence[Tensor], example: Array) -> None:
        self._context = contextvars.Context()  # cheaper than np.errstate, and good in any thread
        self._context.run(np.seterr, all="ignore")
        try:
            self._calls, views = self._context.run(self._assembled, point, outputs, example)
            self._point, *self._results = views
        except Unsteady:
            linked = link([point], outputs)
            self._point, self._results = example.copy(), []
            self._calls = [lambda: self._results.__setitem__(slice(None), linked(self._point))]

    @staticmethod
    def _assembled(point: Tensor, outputs: Sequence[Tensor], example: Array) -> Any:
        program = Traced([point], [example])
        for node in toposort(outputs, blockers=[point]):
            program.add(node)
        results, lowering = [program.name(x) for x in outputs], Lowering(program)
        start = lowering.addresses["x0"] = lowering.assembly.buffer(example.shape)
        for targets, label, arguments, finished in program.needed_steps(results):
            lowering.add(targets, program.nodes[label], arguments)
            for name in finished:
                del lowering.addresses[name], program.examples[name]
        kept = [lowering.assembly.contiguous(lowering.address(x)) for x in results]
        return lowering.assembly.finish([start, *kept])

    def _run(self) -> None:
        for call in self._calls:
            call()

    def __call__(self, point: Array) -> list[Array]:
        self._point[:] = point
        self._context.run(self._run)
        return self._results

    def at_each(self, points: Array) -> list[Array]:
        """The outputs at each row of `points`, with the rows on their first axis."""
        stacks = [np.empty((len(points), *np.shape(x))) for x in self(points[0])]
        for k, point in enumerate(points):
            for stack, value in zip(stacks, self(point), strict=True):
                stack[k] = value
        return stacks
