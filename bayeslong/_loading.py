"""Reading a saved fit or posterior."""

import importlib
import pkgutil
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from os import PathLike
from typing import Any

from bayeslong import models
from bayeslong.core.model import Model
from bayeslong.engine import compat
from bayeslong.errors import FileError, OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.results.posterior import Posterior
from bayeslong.storage.content import reading
from bayeslong.storage.draws import restore_groups
from bayeslong.storage.model_state import restore_model


@cache
def model_classes() -> dict[str, type[Model]]:
    """The only classes that a file can name: the models in the ``__all__`` of each model folder."""
    classes: dict[str, type[Model]] = {}
    for folder in pkgutil.iter_modules(models.__path__, f"{models.__name__}."):
        package = importlib.import_module(folder.name)
        exports = {name: getattr(package, name) for name in package.__all__}
        classes |= {
            k: x for k, x in exports.items() if isinstance(x, type) and issubclass(x, Model)
        }
    return classes


def _model_class(name: str) -> type[Model]:
    if name not in model_classes():
        raise FileError(
            f"The file holds a model named {name!r}, which this bayeslong does not have. "
            "If a newer one wrote it, upgrade bayeslong."
        )
    return model_classes()[name]


def load(
    path: str | PathLike[str],
    *,
    functions: Mapping[str, Any] | Iterable[Callable[..., Any]] | None = None,
    priors: Mapping[str, Any] | None = None,
) -> Any:
    """Read the fit or posterior that ``save`` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path
        The file.
    functions : list or dict of callable, optional
        Your own functions that its formulas call: a list, or a dict by the names that the formulas
        use, such as ``{"dose": dose, "pd.cut": pd.cut}``.
    priors : dict, optional
        Those of its priors that ``save`` said it could not write, by the same keys.

    Returns
    -------
    Fit or Posterior
        What was saved, with its model as ``model``.

    Raises
    ------
    FileError
        If the file is truncated, altered or from a newer format, if a formula in it does more than
        is allowed, or if it needs a function or a prior that was not passed in.

    Examples
    --------
    >>> import tempfile
    >>> fit = bl.GLM("dist ~ speed", bl.datasets.load("cars")).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/cars.bl")
    ...     bl.load(f"{folder}/cars.bl").params.equals(fit.params)
    True
    """
    if not isinstance(path, str | PathLike):
        raise OptionError(f"path must be the name of a file, not {type(path).__name__}.")
    if not isinstance(functions, Mapping):
        listed = [functions] if callable(functions) else list(functions or ())
        if not all(hasattr(function, "__name__") for function in listed):
            raise OptionError("functions must be a list of functions, or a dict of them by name.")
        functions = {function.__name__: function for function in listed}
    with reading(path) as content:
        model = restore_model(
            _model_class(content["model"]), content, functions, priors or {}, path
        )
        estimate = Estimate(**content["estimate"])
        if content["kind"] == "fit":
            return model.fit_class(model, estimate)
        idata = compat.container(restore_groups(content["idata"]))
        return Posterior(model, idata, estimate, content["sources"], content["info"])
