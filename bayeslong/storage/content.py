"""Saving a fit or a posterior, and reading one back. docs/saving.md describes the format."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from types import SimpleNamespace
from typing import Any

from bayeslong._checks import listing, show, warn
from bayeslong.design.allowlist import Vetted
from bayeslong.design.table import Table
from bayeslong.engine import compat
from bayeslong.errors import BayeslongError, BayeslongWarning, FileError, FormulaError, OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.results.posterior import Posterior
from bayeslong.storage import archive, distributions
from bayeslong.storage.values import Encoder, decode

Path = str | PathLike[str]

#: The groups of ``idata`` that can be shared. Any other may hold a value for each row.
_SHARED_GROUPS = ("posterior", "sample_stats")


def _is_plain(value: Any) -> bool:
    try:
        Encoder()(value)
    except FileError:
        return False
    return True


def _vet(model: Any) -> None:
    """Have a restored model's scope admit every expression that it did not on being configured."""
    model.column_roles()
    for design in model.designs.values():
        design.roles()


def _call(argument: str, names: list[str]) -> str:
    return f"bl.load(path, {argument}={{{', '.join(f'{name!r}: ...' for name in names)}}})"


def _refuse_leaks(model: Any, state: Mapping[str, Any]) -> None:
    subject = state["options"].get("subject")
    if any(subject in design.roles() for design in model.designs.values()):
        raise FileError(
            f"With data=False the file must hold no ids, but {subject!r} is a term of the model, "
            "so its values name the coefficients. Remove that term, or save with data=True."
        )
    for name, value in state["own"].items():
        if isinstance(value, list) and len(value) >= model.nobs:
            raise FileError(
                f"With data=False the file must hold no rows, but the formula's {name!r} has a "
                "value for each. Put it in a column, or save with data=True."
            )


def _model_content(model: Any, data: bool) -> dict[str, Any]:
    if not isinstance(data, bool):
        raise OptionError(f"data={show(data)} must be True or False: whether to save the rows.")
    if not type(model).__module__.startswith("bayeslong."):
        raise FileError(
            f"{type(model).__name__} is not one of bayeslong's own models, so a file could not "
            "rebuild it without running its code. Pickle the result instead."
        )
    data = data and model.stored_table is not None
    state = dict(model.saved_state(data))
    state["columns"] = [name for name in state["columns"] if name in state["schema"]]
    constants = {name: value for name, value in state["own"].items() if _is_plain(value)}
    own = Vetted(state["own"], state["own"].keys() - constants.keys(), granted=None)
    _vet(type(model).from_saved_state(state | {"own": own}))
    if not data:
        _refuse_leaks(model, state)
    table, priors = state["table"], state["priors"]
    if isinstance(priors, Mapping):
        priors = {key: distributions.describe(prior) for key, prior in priors.items()}
    return {
        "model": type(model).__name__,
        "functions": sorted(own.needed),
        "state": state | {"own": constants, "priors": priors, "table": table and vars(table)},
    }


def _unwritten_priors(content: Mapping[str, Any]) -> list[str]:
    priors = content["state"]["priors"]
    return [key for key, x in priors.items() if x is None] if isinstance(priors, dict) else []


def _write(path: Path, content: dict[str, Any], draws: dict[str, Any] | None = None) -> None:
    encoder = Encoder()
    encoded = encoder(content) | ({} if draws is None else {"idata": encoder(draws, label=True)})
    archive.write(path, encoded, encoder.arrays)
    if names := content["functions"]:
        warn(
            f"The formula calls your own function {listing(names)}, and a file holds no code. "
            f"It was saved, but loads only with {_call('functions', names)}.",
            BayeslongWarning,
        )
    if names := _unwritten_priors(content):
        warn(
            f"The prior for {listing(names)} is not a distribution that a file can name. It was "
            f"saved, but loads only with {_call('priors', names)}.",
            BayeslongWarning,
        )


def _estimate_content(estimate: Estimate, data: bool) -> dict[str, Any]:
    return vars(estimate if data else replace(estimate, private={}))


def save_fit(path: Path, model: Any, estimate: Estimate, *, data: bool = True) -> None:
    """Write a fit. Without `data`, the table and the estimate's private part are left out."""
    content = {"kind": "fit", **_model_content(model, data)}
    _write(path, content | {"estimate": _estimate_content(estimate, data)})


def _shareable(groups: dict[str, Any], private: list[str], sources: list[str]) -> dict[str, Any]:
    """The groups without anything that is laid out by row or by subject."""
    posterior = groups["posterior"]
    by_unit = {"row", *getattr(groups.get("log_likelihood"), "dims", ())}
    by_unit |= {dim for name in private if name in posterior for dim in posterior[name].dims}
    by_unit -= {dim for name in sources for dim in posterior[name].dims}
    return {
        name: dataset.drop_vars(private, errors="ignore").drop_dims(by_unit, errors="ignore")
        for name, dataset in groups.items()
        if name in _SHARED_GROUPS
    }


def _dataset_content(dataset: Any) -> dict[str, Any]:
    def variables(found: Mapping[str, Any]) -> dict[str, Any]:
        return {
            str(name): {"dims": list(x.dims), "values": x.to_numpy(), "attrs": x.attrs}
            for name, x in found.items()
        }

    parts = {"variables": variables(dataset.data_vars), "coords": variables(dataset.coords)}
    return parts | {"attrs": dataset.attrs}


def save_posterior(path: Path, posterior: Posterior, *, data: bool = True) -> None:
    """Write a posterior. Without `data`, only draws that concern no single subject or row."""
    content = {"kind": "posterior", **_model_content(posterior.model, data)}
    _ = posterior._diagnostics  # measured now, since ArviZ's versions differ in their last digits
    groups, info = compat.datasets(posterior.idata), dict(posterior._info)
    if not data:
        if "log_likelihood" in groups:
            info["no_likelihood"] = "It was saved with data=False."
        groups = _shareable(groups, list(info.get("private", [])), posterior._sources)
    content |= {"estimate": _estimate_content(posterior._template, data)}
    content |= {"sources": posterior._sources, "info": info}
    _write(path, content, {name: _dataset_content(x) for name, x in groups.items()})


def _own(content: Mapping[str, Any], functions: Mapping[str, Any], path: Path) -> Vetted:
    """The file's constants and the caller's functions, under the names that the formulas use."""
    needed = content["functions"]
    if absent := [name for name in needed if name not in functions]:
        raise FileError(
            f"The formula in {str(path)!r} calls the function {listing(absent)}, which is not "
            f"built in, and a file holds no code. Pass it in: {_call('functions', needed)}."
        )
    given = SimpleNamespace()
    for name in (name for name in needed if not name.startswith("np.")):
        *owners, last = name.split(".")
        place = given
        for owner in owners:
            place = vars(place).setdefault(owner, SimpleNamespace())
        vars(place)[last] = functions[name]
    return Vetted(content["state"]["own"] | vars(given), vars(given), needed)


def _priors(content: Mapping[str, Any], given: Mapping[str, Any], path: Path) -> Any:
    priors, needed = content["state"]["priors"], _unwritten_priors(content)
    if absent := [key for key in needed if key not in given]:
        raise FileError(
            f"The prior for {listing(absent)} could not be written to {str(path)!r}. Pass it in: "
            f"{_call('priors', needed)}."
        )
    if extra := [key for key in given if key not in needed]:
        raise OptionError(
            f"The file needs no prior for {listing(extra)}, and loading cannot change a model. "
            "Leave it out."
        )
    if not isinstance(priors, dict):
        return priors
    return {key: distributions.rebuild(x) if x else given[key] for key, x in priors.items()}


def _dataset(content: Mapping[str, Any]) -> Any:
    import xarray

    variables, coords = (
        {name: (x["dims"], x["values"], x["attrs"]) for name, x in content[part].items()}
        for part in ("variables", "coords")
    )
    return xarray.Dataset(variables, coords, content["attrs"])


def read_result(
    path: Path,
    model_class: Callable[[str], Any],
    functions: Mapping[str, Any],
    priors: Mapping[str, Any],
) -> Any:
    """The fit or posterior in a file. `model_class` gives the class of a model's name."""
    encoded, arrays = archive.read(path)
    try:
        content = decode(encoded, arrays)
        cls, table = model_class(content["model"]), content["state"]["table"]
        state = content["state"] | {
            "own": _own(content, functions, path),
            "priors": _priors(content, priors, path),
            "table": table and Table(**table),
        }
        model, estimate = cls._restored(state), Estimate(**content["estimate"])
        _vet(model)
        if content["kind"] == "fit":
            return cls._fit_class(model, estimate)
        idata = compat.container({name: _dataset(x) for name, x in content["idata"].items()})
        return Posterior(model, idata, estimate, content["sources"], content["info"])
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        if isinstance(error, BayeslongError) and not isinstance(error, FormulaError):
            raise
        raise archive.damaged(path, error) from error
