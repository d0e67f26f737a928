"""Every difference between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import importlib
import logging
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

from bayeslong._cache import writable_user_cache
from bayeslong._typing import Array

_FILTERS = threading.RLock()


@cache
def arviz() -> Any:
    """ArviZ, imported on first use and without its notice of a coming release."""
    with _FILTERS, warnings.catch_warnings(), writable_user_cache():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        # ArviZ 0.23 renews a stamp file daily. Workers that start together race to do so, and
        # the losers' imports fail; by their next try the winner has written it.
        for _ in range(3):
            with suppress(FileNotFoundError, PermissionError):
                return importlib.import_module("arviz")
        return importlib.import_module("arviz")


@cache
def pymc() -> Any:
    """PyMC, imported on first use."""
    arviz()
    import pymc

    return pymc


@cache
def nutpie() -> Any:
    """nutpie, imported on first use."""
    arviz()
    import nutpie.compiled_pyfunc

    return nutpie


def _legacy() -> bool:
    return arviz().__version__.startswith("0.")


@contextmanager
def quietly() -> Iterator[None]:
    """Hide a library's warnings. Python's filters belong to the process, so threads take turns."""
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


@contextmanager
def without_sampling_log() -> Iterator[None]:
    """Keep what `pm.sample` says in this thread out of the log, and leave other threads alone."""
    logger, thread = logging.getLogger("pymc.sampling.mcmc"), threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(from_elsewhere)
    try:
        yield
    finally:
        logger.removeFilter(from_elsewhere)


def container(groups: Mapping[str, Any]) -> Any:
    """ArviZ's own container, from an xarray dataset for each group."""
    if _legacy():
        return arviz().InferenceData(**groups)
    import xarray

    return xarray.DataTree.from_dict(dict(groups))


def datasets(idata: Any) -> dict[str, Any]:
    """The xarray dataset of each group in a container."""
    if hasattr(idata, "children"):
        return {name: child.to_dataset() for name, child in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def diagnostics(draws: Array) -> dict[str, Array]:
    """Bulk and tail ESS and R-hat of draws shaped (chain, draw, parameter)."""
    import xarray

    az, data = arviz(), xarray.Dataset({"x": (("chain", "draw", "parameter"), draws)})
    with quietly():
        several = len(draws) > 1
        return {
            "ess_bulk": np.asarray(az.ess(data, method="bulk")["x"]),
            "ess_tail": np.asarray(az.ess(data, method="tail", prob=(0.05, 0.95))["x"]),
            "r_hat": np.asarray(az.rhat(data)["x"]) if several else np.full(draws.shape[2], np.nan),
        }


def smoothed_weights(log_ratios: Array) -> tuple[Array, float]:
    """Pareto-smoothed importance weights that sum to one, and the tail index k."""
    with quietly():
        if _legacy():
            logs, k = arviz().psislw(log_ratios.copy())
        else:
            from arviz_stats.base import array_stats

            logs, k = array_stats.psislw(-log_ratios)  # it takes log-likelihoods, and negates
    weights = np.exp(np.asarray(logs) - np.max(logs))
    return weights / weights.sum(), float(k)


def leave_one_out(idata: Any) -> tuple[Array, Array, float]:
    """Each unit's LOO log predictive density and Pareto k, and the effective parameter count."""
    with quietly():
        result = arviz().loo(idata, pointwise=True)
    elpd, p = (result.loo_i, result.p_loo) if _legacy() else (result.elpd_i, result.p)
    return np.asarray(elpd), np.asarray(result.pareto_k), float(p)
