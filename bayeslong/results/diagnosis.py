"""Whether draws can be trusted, and whether a model reproduces its data, in plain words."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, plural
from bayeslong._typing import Array
from bayeslong.design.panel import Panel
from bayeslong.engine import compat

#: The limits on R-hat, ESS and Pareto k of Vehtari et al. (2021) and Vehtari et al. (2024).
R_HAT, ESS, PARETO_K = 1.01, 400, 0.7

#: A predictive check fails if the data are in a tail of the replicates that is this small.
_EXTREME_TAIL = 0.01
#: Replicates are thinned to about this many, which is enough to locate that tail.
_REPLICATES = 1000
#: The numbers of visits apart at which serial correlation is checked.
_LAGS = (1, 2, 4)


def measure(params: Array, info: Mapping[str, Any]) -> dict[str, Array]:
    """ESS and R-hat of draws shaped (chain, draw, parameter)."""
    if info["method"] == "nuts":
        return compat.diagnostics(params)
    ess = np.full(params.shape[2], info["ess"])
    return {"ess_bulk": ess, "ess_tail": ess, "r_hat": np.full(len(ess), np.nan)}


def worst(variables: Mapping[str, Array]) -> dict[str, list[float]]:
    """The least ESS and the largest R-hat of each variable, whose draws begin (chain, draw)."""
    measures = {x: compat.diagnostics(y.reshape(*y.shape[:2], -1)) for x, y in variables.items()}
    return {
        name: [float(x["ess_bulk"].min()), float(x["ess_tail"].min()), float(x["r_hat"].max())]
        for name, x in measures.items()
    }


def problems(table: pd.DataFrame, info: Mapping[str, Any]) -> list[str]:
    """A sentence for each thing that is wrong with a run, with its remedy."""
    if info["method"] == "laplace":
        if info["pareto_k"] <= PARETO_K:
            return []
        return [
            f"Pareto k is {info['pareto_k']:.2f}, above {PARETO_K}: the Laplace approximation is "
            "too far from the posterior to be corrected, so these draws are the plain "
            "approximation. Use model.sample()."
        ]
    sentences = []
    if others := info.get("others"):  # hyperparameters, and what the user added to the graph
        columns = ["ess_bulk", "ess_tail", "r_hat"]
        table = pd.concat([table, pd.DataFrame.from_dict(others, "index", columns=columns)])
    if info["divergences"]:
        sentences.append(
            f"The sampler had {plural(info['divergences'], 'divergence')}: it could not follow "
            "some region of the posterior, so the intervals may be biased. Raise target_accept to "
            "0.99, or give firmer priors."
        )
    if (table["r_hat"] > R_HAT).any():
        sentences.append(
            f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()!r}, above {R_HAT}: "
            "the chains do not yet agree. Run more tuning steps and draws."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if (ess < ESS).any():
        sentences.append(
            f"The effective sample size (ESS) is only {ess.min():.0f} for {ess.idxmin()!r}, under "
            f"{ESS}: the ends of its interval are imprecise. Take more draws."
        )
    return sentences


def reassurance(table: pd.DataFrame, info: Mapping[str, Any]) -> str:
    """What the diagnostics of a sound run mean."""
    ess = table["ess_bulk"].min()
    if info["method"] == "laplace":
        return (
            f"Pareto k is {info['pareto_k']:.2f}, at most {PARETO_K}: the reweighted Laplace draws "
            f"can stand for the posterior. They are worth about {ess:.0f} independent draws."
        )
    chains = "With one chain there is no R-hat."
    if table["r_hat"].notna().any():
        chains = f"The chains agree (largest R-hat {table['r_hat'].max():.3f})."
    return (
        f"{chains} The sampler had no divergences, and every parameter has an effective sample "
        f"size (ESS) of {ess:.0f} or more, so the means are accurate to {1 / np.sqrt(ess):.2f} "
        "posterior standard deviations."
    )


def lag_correlations(panel: Panel) -> dict[str, Callable[[Array], float]]:
    """The correlation of a response between visits that are 1, 2 and 4 apart, as statistics."""

    def correlation_at(lag: int) -> Callable[[Array], float]:
        later = np.flatnonzero(panel.visits >= lag)
        return lambda y: np.corrcoef(y[panel.order[later]], y[panel.order[later - lag]])[0, 1]

    lags = [lag for lag in _LAGS if (panel.visits >= lag).sum() > 2]
    return {f"correlation {plural(lag, 'visit')} apart": correlation_at(lag) for lag in lags}


def predictive(
    discrepancies: Mapping[str, Callable[[Array], float]], y: Array, replicates: Array
) -> pd.DataFrame:
    """Each statistic of the data, its 95% range over replicates, and its upper-tail probability."""
    replicates = replicates[:: max(len(replicates) // _REPLICATES, 1)]
    rows = {}
    for name, statistic in discrepancies.items():
        with np.errstate(all="ignore"):
            observed, values = statistic(y), np.array([statistic(x) for x in replicates])
        values = values[np.isfinite(values)]
        if len(values) and np.isfinite(observed):
            tail = np.mean(values > observed) + np.mean(values == observed) / 2
            rows[name] = (float(observed), *np.quantile(values, [0.025, 0.975]), tail)
    return pd.DataFrame.from_dict(rows, "index", columns=["observed", "lower", "upper", "tail"])


def predictive_verdict(table: pd.DataFrame) -> str:
    """The table of `predictive` in a sentence."""
    high, low = (
        table.index[table["tail"] < _EXTREME_TAIL],
        table.index[table["tail"] > 1 - _EXTREME_TAIL],
    )
    if not len(high) and not len(low):
        return "No statistic of the data is higher, or lower, than in 99% of the replicates."
    sides = [f"{listing(x)} is {side}" for x, side in ((high, "higher"), (low, "lower")) if len(x)]
    return (
        f"The model misses something: in the data, {' and '.join(sides)} than in 99% of replicates."
    )
