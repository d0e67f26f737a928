"""Run the notebooks (all, or those named), two at a time. ``--write`` stores their outputs."""

import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient


def run(path: Path, write: bool) -> str:
    notebook, began = nbformat.read(path, as_version=4), time.monotonic()
    with TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=900, record_timing=False).execute(cwd=folder)
    if write:
        nbformat.write(notebook, path)
    return f"{path.name} ran in {time.monotonic() - began:.0f} s"


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    named = [Path(x) for x in sys.argv[1:] if x != "--write"]
    paths = named or sorted(Path(__file__).parent.glob("*.ipynb"))
    with ProcessPoolExecutor(2) as pool:
        for line in pool.map(partial(run, write="--write" in sys.argv), paths):
            print(line, flush=True)
