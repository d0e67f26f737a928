"""One progress bar, in a terminal or in a notebook."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: Seconds between the updates of a bar.
_INTERVAL = 0.2


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def _in_terminal(label: str, total: int, transient: bool) -> Iterator[Callable[[int], None]]:
    from rich.progress import Progress

    with Progress(
        transient=transient, auto_refresh=False, redirect_stdout=False, redirect_stderr=False
    ) as shown:
        task = shown.add_task(label, total=total)
        yield lambda done: shown.update(task, completed=done, refresh=True)


@contextmanager
def _in_cell(label: str, total: int, transient: bool) -> Iterator[Callable[[int], None]]:
    from IPython.display import display  # rich would need a package of widgets here

    def state(done: int) -> dict[str, str]:
        share = f"{done / total:.0%}"
        html = f'{label} <progress value="{done}" max="{total}"></progress> {share}'
        return {"text/html": html, "text/plain": f"{label} {share}"}

    handle = display(state(0), raw=True, display_id=True)
    try:
        yield lambda done: handle.update(state(done), raw=True)
    finally:
        if transient:
            handle.update({"text/plain": ""}, raw=True)


@contextmanager
def bar(label: str, total: int, *, transient: bool) -> Iterator[Callable[[int], None]]:
    """A function that shows how much of `total` is done. A `transient` bar vanishes at the end."""
    last = -_INTERVAL
    with (_in_cell if _in_notebook() else _in_terminal)(label, total, transient) as update:

        def show(done: int) -> None:
            nonlocal last
            if done == total or time.monotonic() - last >= _INTERVAL:
                last = time.monotonic()
                update(done)

        yield show


@contextmanager
def following(label: str, total: int, count: Callable[[], int]) -> Iterator[None]:
    """Show a bar that follows `count` for as long as the body runs."""
    finished = threading.Event()
    with bar(label, total, transient=False) as show:

        def follow() -> None:
            while not finished.wait(_INTERVAL):
                show(count())

        thread = threading.Thread(target=follow, daemon=True)
        thread.start()
        try:
            yield
        finally:
            finished.set()
            thread.join()
            show(count())
