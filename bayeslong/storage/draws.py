"""A posterior's groups of draws, between xarray datasets and plain content."""

from collections.abc import Mapping
from typing import Any

#: The groups of ``idata`` that can be shared. Any other may hold a value for each row.
_SHARED_GROUPS = ("posterior", "sample_stats")


def shareable(groups: dict[str, Any], private: list[str], sources: list[str]) -> dict[str, Any]:
    """The groups without the `private` variables, or anything laid out by row or by subject."""
    posterior = groups["posterior"]
    by_unit = {"row", *getattr(groups.get("log_likelihood"), "dims", ())}
    by_unit |= {dim for name in private if name in posterior for dim in posterior[name].dims}
    by_unit -= {dim for name in sources for dim in posterior[name].dims}
    return {
        name: dataset.drop_vars(private, errors="ignore").drop_dims(by_unit, errors="ignore")
        for name, dataset in groups.items()
        if name in _SHARED_GROUPS
    }


def _variables_content(variables: Mapping[str, Any]) -> dict[str, Any]:
    return {
        str(name): {"dims": list(x.dims), "values": x.to_numpy(), "attrs": x.attrs}
        for name, x in variables.items()
    }


def groups_content(groups: Mapping[str, Any]) -> dict[str, Any]:
    """Each dataset as its variables, coordinates and attributes."""
    return {
        name: {
            "variables": _variables_content(dataset.data_vars),
            "coords": _variables_content(dataset.coords),
            "attrs": dataset.attrs,
            "indexes": [name for name in dataset.xindexes if name not in dataset.dims],
        }
        for name, dataset in groups.items()
    }


def _variables(content: Mapping[str, Any]) -> dict[str, Any]:
    return {name: (x["dims"], x["values"], x["attrs"]) for name, x in content.items()}


def restore_groups(content: Mapping[str, Any]) -> dict[str, Any]:
    """The datasets for which `groups_content` gave `content`."""
    import xarray

    groups = {}
    for name, x in content.items():
        groups[name] = xarray.Dataset(
            _variables(x["variables"]), _variables(x["coords"]), x["attrs"]
        )
        for index in x.get("indexes", ()):
            groups[name] = groups[name].set_xindex(index)
    return groups
