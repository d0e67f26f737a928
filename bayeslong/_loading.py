"""Reading a saved fit or posterior."""

import importlib
from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from typing import Any

from bayeslong.errors import FileError, OptionError
from bayeslong.storage.content import read_result

#: The only classes that a file can name, with their packages.
_MODELS = {
    "ALR": "alr",
    "EmpiricalLikelihood": "marginal",
    "GEE": "marginal",
    "GLM": "glm",
    "GLMM": "glmm",
    "JointModel": "joint",
    "LogConcaveGLM": "logconcave",
    "SingleIndexModel": "single_index",
}


def _model_class(name: str) -> type:
    if name not in _MODELS:
        raise FileError(
            f"The file holds a model named {name!r}, which this bayeslong does not have. "
            "If a newer one wrote it, upgrade bayeslong."
        )
    return getattr(importlib.import_module(f"bayeslong.models.{_MODELS[name]}"), name)


def load(
    path: str | PathLike[str],
    *,
    functions: Mapping[str, Any] | Iterable[Callable[..., Any]] | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Any:
    """Read the fit or posterior that ``save`` wrote. No code from the file is run.

    Parameters
    ----------
    path
        The file.
    functions
        Your own functions that its formulas call: a list, or a dict by the names that the formulas
        use, such as ``{"dose": dose, "pd.cut": pd.cut}``.
    priors
        Those of its priors that ``save`` said it could not write, by the same keys.

    Raises
    ------
    FileError
        If the file is truncated, altered or from a newer format, if a formula in it does more than
        is allowed, or if it needs a function or a prior that was not passed in.
    """
    if not isinstance(path, str | PathLike):
        raise OptionError(f"path must be the name of a file, not {type(path).__name__}.")
    if not isinstance(functions, Mapping):
        listed = [functions] if callable(functions) else list(functions or ())
        if not all(hasattr(function, "__name__") for function in listed):
            raise OptionError("functions must be a list of functions, or a dict of them by name.")
        functions = {function.__name__: function for function in listed}
    return read_result(path, _model_class, functions, priors or {})
