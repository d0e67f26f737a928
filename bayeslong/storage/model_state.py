"""A model's state as plain content, and back. The user's own code is never part of it."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, Protocol, Self, TypeVar

from bayeslong._messages import listing, show, warn
from bayeslong.design.allowlist import Vetted
from bayeslong.design.matrix import Design
from bayeslong.design.table import Table
from bayeslong.errors import BayeslongWarning, FileError, OptionError
from bayeslong.storage import distributions
from bayeslong.storage.archive import FilePath
from bayeslong.storage.values import Encoder


class Savable(Protocol):
    """What saving asks of a model. `bayeslong.core.specification` documents each member."""

    designs: dict[str, Design]
    stored_table: Table | None

    @property
    def nobs(self) -> int: ...
    def column_roles(self) -> Mapping[str, Any]: ...
    def saved_state(self, data: bool) -> dict[str, Any]: ...
    @classmethod
    def from_saved_state(cls, state: Mapping[str, Any]) -> Self: ...


M = TypeVar("M", bound=Savable)


def _is_plain(value: Any) -> bool:
    try:
        Encoder()(value)
    except FileError:
        return False
    return True


def _vetted_model(model_class: type[M], state: Mapping[str, Any]) -> M:
    """The model of `state`, once the allowlist in its scope has seen every expression.

    Configuring a model parses only some expressions. Asking for its columns parses the rest.
    """
    model = model_class.from_saved_state(state)
    model.column_roles()
    for design in model.designs.values():
        design.roles()
    return model


def _load_call(argument: str, names: list[str]) -> str:
    return f"bl.load(path, {argument}={{{', '.join(f'{name!r}: ...' for name in names)}}})"


def _refuse_leaks(model: Savable, state: Mapping[str, Any]) -> None:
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


def model_content(model: Savable, data: bool) -> dict[str, Any]:
    """A model's class name, its state, and the names of the user's functions that it calls."""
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
    namespace = Vetted(state["own"], state["own"].keys() - constants.keys(), granted=None)
    _vetted_model(type(model), state | {"own": namespace})
    if not data:
        _refuse_leaks(model, state)
    table, priors = state["table"], state["priors"]
    if isinstance(priors, Mapping):
        priors = {key: distributions.describe(prior) for key, prior in priors.items()}
    return {
        "model": type(model).__name__,
        "functions": sorted(namespace.needed),
        "state": state | {"own": constants, "priors": priors, "table": table and vars(table)},
    }


def _unwritten_priors(content: Mapping[str, Any]) -> list[str]:
    priors = content["state"]["priors"]
    return [key for key, x in priors.items() if x is None] if isinstance(priors, dict) else []


def warn_of_omissions(content: Mapping[str, Any]) -> None:
    """Say which functions and priors `content` lacks, which loading it will therefore need."""
    if names := content["functions"]:
        warn(
            f"The formula calls your own function {listing(names)}, and a file holds no code. "
            f"It was saved, but loads only with {_load_call('functions', names)}.",
            BayeslongWarning,
        )
    if names := _unwritten_priors(content):
        warn(
            f"The prior for {listing(names)} is not a distribution that a file can name. It was "
            f"saved, but loads only with {_load_call('priors', names)}.",
            BayeslongWarning,
        )


def _namespace(content: Mapping[str, Any], functions: Mapping[str, Any], path: FilePath) -> Vetted:
    """The file's constants and the caller's functions, under the names that the formulas use."""
    needed = content["functions"]
    if absent := [name for name in needed if name not in functions]:
        raise FileError(
            f"The formula in {str(path)!r} calls the function {listing(absent)}, which is not "
            f"built in, and a file holds no code. Pass it in: {_load_call('functions', needed)}."
        )
    supplied = SimpleNamespace()
    for name in (name for name in needed if not name.startswith("np.")):
        *modules, attribute = name.split(".")
        parent = supplied
        for module in modules:
            parent = vars(parent).setdefault(module, SimpleNamespace())
        vars(parent)[attribute] = functions[name]
    return Vetted(content["state"]["own"] | vars(supplied), vars(supplied), needed)


def _priors(content: Mapping[str, Any], supplied: Mapping[str, Any], path: FilePath) -> Any:
    priors, needed = content["state"]["priors"], _unwritten_priors(content)
    if absent := [key for key in needed if key not in supplied]:
        raise FileError(
            f"The prior for {listing(absent)} could not be written to {str(path)!r}. Pass it in: "
            f"{_load_call('priors', needed)}."
        )
    if extra := [key for key in supplied if key not in needed]:
        raise OptionError(
            f"The file needs no prior for {listing(extra)}, and loading cannot change a model. "
            "Leave it out."
        )
    if not isinstance(priors, dict):
        return priors
    return {key: distributions.rebuild(x) if x else supplied[key] for key, x in priors.items()}


def restore_model(
    model_class: type[M],
    content: Mapping[str, Any],
    functions: Mapping[str, Any],
    priors: Mapping[str, Any],
    path: FilePath,
) -> M:
    """The model in the `content` of `path`, with the `functions` and `priors` that it lacks."""
    table = content["state"]["table"]
    state = content["state"] | {
        "own": _namespace(content, functions, path),
        "priors": _priors(content, priors, path),
        "table": table and Table(**table),
    }
    return _vetted_model(model_class, state)
