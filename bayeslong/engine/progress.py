"""One progress bar, in a terminal or in a notebook."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

#: Seconds between the updates of a bar that follows a count.
_INTERVAL = 0.2


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


@contextmanager
def bar(label: str, total: int, *, transient: bool) -> Iterator[Callable[[int], None]]:
    """A function that shows how much of `total` is done. A `transient` bar vanishes at the end."""
    if not _in_notebook():
        from rich.progress import Progress

        with Progress(transient=transient, redirect_stdout=False, redirect_stderr=False) as shown:
            task = shown.add_task(label, total=total)
            yield lambda done: shown.update(task, completed=done)
        return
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
