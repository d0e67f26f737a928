"""What a saved file holds, as plain content. docs/file-format.md describes the format."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from bayeslong.errors import BayeslongError, FormulaError
from bayeslong.storage import archive, draws
from bayeslong.storage.archive import FilePath
from bayeslong.storage.model_state import Savable, model_content, warn_of_omissions
from bayeslong.storage.values import Encoder, decode


def _write(path: FilePath, content: dict[str, Any], groups: dict[str, Any] | None = None) -> None:
    encoder = Encoder()
    encoded = encoder(content)
    if groups is not None:
        encoded["idata"] = encoder(draws.groups_content(groups), label=True)
    archive.write(path, encoded, encoder.arrays)
    warn_of_omissions(content)


def _estimate_content(estimate: Mapping[str, Any], data: bool) -> dict[str, Any]:
    return dict(estimate) if data else {**estimate, "private": {}}


def write_fit(path: FilePath, model: Savable, estimate: Mapping[str, Any], *, data: bool) -> None:
    """Write a model and the fields of its estimate.

    Without `data`, the table and the estimate's ``private`` field are left out.
    """
    content = {"kind": "fit", **model_content(model, data)}
    _write(path, content | {"estimate": _estimate_content(estimate, data)})


def write_posterior(
    path: FilePath,
    model: Savable,
    estimate: Mapping[str, Any],
    groups: dict[str, Any],
    sources: list[str],
    info: Mapping[str, Any],
    *,
    data: bool,
) -> None:
    """Write a model and its draws. Without `data`, only those that concern no subject or row.

    Parameters
    ----------
    estimate
        The fields of the estimate that names the parameters.
    groups
        The xarray datasets of the draws, by ArviZ's name for each group.
    sources
        The variables of the posterior group that hold the parameters, in order.
    info
        The description of the run.
    """
    content, info = {"kind": "posterior", **model_content(model, data)}, dict(info)
    if not data:
        if "log_likelihood" in groups:
            info["no_likelihood"] = "It was saved with data=False."
        groups = draws.shareable(groups, list(info.get("private", [])), sources)
    content |= {"estimate": _estimate_content(estimate, data), "sources": sources, "info": info}
    _write(path, content, groups)


@contextmanager
def reading(path: FilePath) -> Iterator[dict[str, Any]]:
    """The decoded content of a file. A failure to build from it is reported as damage."""
    encoded, arrays = archive.read(path)
    try:
        yield decode(encoded, arrays)
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        if isinstance(error, BayeslongError) and not isinstance(error, FormulaError):
            raise
        raise archive.damaged(path, error) from error
