"""Private, temporary stand-ins for cache folders that cannot be written.

PyTensor and ArviZ 0.23 write to theirs on being imported, and fail if they cannot. So the package
imports this module before any other.
"""

import atexit
import configparser
import importlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path


@cache
def _stand_in() -> str:
    folder, owner = tempfile.mkdtemp(prefix="bayeslong-"), os.getpid()
    atexit.register(lambda: os.getpid() == owner and shutil.rmtree(folder, ignore_errors=True))
    return folder


def _writable(folder: Path) -> bool:
    """Whether `folder` can be made or written. Like the libraries, this makes it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.R_OK | os.W_OK | os.X_OK)


@contextmanager
def _environment(name: str, value: str) -> Iterator[None]:
    before, os.environ[name] = os.environ.get(name), value
    try:
        yield
    finally:
        if before is None:
            del os.environ[name]
        else:
            os.environ[name] = before


def _setting(name: str) -> str | None:
    """One of PyTensor's settings, from where it would read it."""
    if flags := re.findall(rf"(?:^|,)\s*{name}=([^,]*)", os.environ.get("PYTENSOR_FLAGS", "")):
        return flags[-1].strip("'\" ")
    files = os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep)
    parser = configparser.ConfigParser(os.environ)
    with suppress(configparser.Error, ValueError):
        parser.read(map(os.path.expanduser, files))
        return parser.get("global", name, fallback=None)
    return None


def _compile_cache_is_writable() -> bool:
    local = os.environ.get("LOCALAPPDATA") if sys.platform == "win32" else None
    usual = os.path.join(local, "PyTensor") if local else "~/.pytensor"
    base, chosen = Path(os.path.expanduser(_setting("base_compiledir") or usual)), []
    if folder := _setting("compiledir"):
        chosen = [Path(os.path.expanduser(folder))]
    # In a shared cache, the folders inside belong to whoever came first.
    return _writable(base) and all(
        map(_writable, [base / "numba", *(chosen or base.glob("compiledir_*"))])
    )


@contextmanager
def writable_user_cache() -> Iterator[None]:
    """For importing ArviZ, which before version 1 keeps a stamp in the user's cache folder."""
    folder = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if sys.platform != "linux" or _writable(Path(folder, "arviz")):
        yield
    else:
        with _environment("XDG_CACHE_HOME", _stand_in()):
            yield


def _import_pytensor() -> None:
    if "pytensor" in sys.modules or _compile_cache_is_writable():
        return
    folders = f"base_compiledir='{_stand_in()}',compiledir='{os.path.join(_stand_in(), 'c')}'"
    flags = ",".join(filter(None, [os.environ.get("PYTENSOR_FLAGS"), folders]))
    with _environment("PYTENSOR_FLAGS", flags):
        importlib.import_module("pytensor")


_import_pytensor()
