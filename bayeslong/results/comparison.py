"""Ranking fits by AIC and BIC, and posteriors by leave-one-out cross-validation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, warn
from bayeslong.errors import DataError, InferenceWarning, OptionError
from bayeslong.plots import draws as drawing
from bayeslong.results.diagnosis import PARETO_K
from bayeslong.results.fit import Fit, LikelihoodFit
from bayeslong.results.frames import Heading, ResultFrame
from bayeslong.results.interface import Modelled
from bayeslong.results.posterior import Posterior

#: Two models' responses, trials or weights are the same if they differ by less than this share.
_SAME_VALUE = 1e-9


def same_values(first: Any, second: Any) -> bool:
    """Whether two arrays of data are equal but for rounding."""
    return bool(np.allclose(first, second, rtol=_SAME_VALUE, atol=0))


def density_doubts(models: Mapping[Any, Modelled]) -> list[str]:
    """A sentence for each model that is discrete where the first is continuous, or the reverse."""
    first = next(iter(models), None)
    return [
        f"One of {first!r} and {name!r} gives probabilities and the other densities, which "
        "compare only roughly, and not for small counts."
        for name, model in models.items()
        if model.discrete != models[first].discrete
    ]


def require_same_data(models: Mapping[Any, Modelled]) -> None:
    """Refuse models that do not describe the same responses of the same rows, in any order."""
    (first, reference), *others = models.items()
    responses = reference.modelled_responses()
    for name, model in others:
        other_responses = model.modelled_responses()
        same = len(responses) == len(other_responses) and reference.nobs == model.nobs
        if same and (reference.table.dropped or model.table.dropped):
            sources = reference.table.source_index, model.table.source_index
            if sources[0].equals(sources[1]):
                same = np.array_equal(reference.table.positions, model.table.positions)
        if not same:
            raise DataError(
                f"{first!r} and {name!r} use different rows ({reference.nobs:,} and "
                f"{model.nobs:,}), so their likelihoods cannot be compared. Drop the rows with a "
                "missing value in any of the columns first, and fit both to what is left."
            )
        if not same_values(np.sort(responses), np.sort(other_responses)):
            raise DataError(
                f"{first!r} models {responses.name!r} and {name!r} models "
                f"{other_responses.name!r}, whose values differ: other rows, or another response, "
                "scale or unit. Their likelihoods cannot be compared. Fit both to the same "
                "response on the same rows."
            )
    for doubt in density_doubts(models):
        warn(doubt, InferenceWarning)


def require_comparable(fits: Mapping[Any, Fit[Any]]) -> None:
    """Refuse fits whose log-likelihoods cannot be compared.

    A fit that maximised something else, such as a restricted likelihood, says what in
    ``extras["objective"]``; it compares only with fits that give the same text.
    ``extras["remedy"]`` may say what to do instead.
    """
    for name, fit in fits.items():
        if not isinstance(fit, LikelihoodFit) or np.isnan(fit.llf):
            raise OptionError(
                f"{name!r} has no likelihood, so no AIC, BIC or likelihood ratio. Test its terms "
                "with fit.test(), or compare GEE fits by their qic."
            )
        fit.warn_if_unconverged(f"The comparison of {name!r}")
    require_same_data({name: fit.model for name, fit in fits.items()})
    objectives = {fit.estimate.extras.get("objective", "the likelihood") for fit in fits.values()}
    if len(objectives) > 1:
        remedies = [fit.estimate.extras.get("remedy") for fit in fits.values()]
        remedy = next(filter(None, remedies), "Refit them all with method='ml'.")
        raise OptionError(
            f"These fits maximised different things: {listing(sorted(objectives))}. {remedy}"
        )


def named_failures(results: Mapping[Any, Any]) -> str | None:
    """What a table of several `results` must say of those that did not converge."""
    return " ".join(f"{name}: {x.failure}" for name, x in results.items() if x.failure) or None


def _by_criteria(fits: Mapping[Any, LikelihoodFit[Any]]) -> pd.DataFrame:
    require_comparable(fits)
    rows = {name: (fit.llf, fit.edf, fit.aic, fit.bic) for name, fit in fits.items()}
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows)), ["llf", "df", "aic", "bic"])
    table["aic_diff"] = table["aic"] - table["aic"].min()
    table["bic_diff"] = table["bic"] - table["bic"].min()
    table["weight"] = np.exp(-table["aic_diff"] / 2) / np.exp(-table["aic_diff"] / 2).sum()
    table["converged"] = [fit.converged for fit in fits.values()]
    return table.sort_values("aic", kind="stable")


def _by_loo(posteriors: Mapping[Any, Posterior]) -> pd.DataFrame:
    loos = {name: posterior.loo() for name, posterior in posteriors.items()}
    require_same_data({name: posterior.model for name, posterior in posteriors.items()})
    best = max(loos, key=lambda name: loos[name]["elpd"].sum())
    units, rows = loos[best].index, []
    for name, loo in loos.items():
        same = len(loo) == len(units) and bool(loo.index.isin(units).all())
        if same and "row" in (units.name, loo.index.name):
            best_responses, responses = (
                posteriors[x].model.modelled_responses().sort_index() for x in (best, name)
            )
            same = len(units) == len(best_responses) and np.allclose(best_responses, responses)
        if not same:
            raise DataError(
                f"{best!r} and {name!r} leave out different units: {len(units):,} of "
                f"{units.name!r} and {len(loo):,} of {loo.index.name!r}. Sample both from the same "
                "frame, leaving out the same unit, as with sample(loo_by=...)."
            )
        elpd, shortfall = loo["elpd"], loos[best]["elpd"] - loo["elpd"].reindex(units)
        root_n, influential = np.sqrt(len(units)), int((~(loo["pareto_k"] <= PARETO_K)).sum())
        rows.append(
            {
                "elpd": elpd.sum(),
                "se": root_n * elpd.std(ddof=0),
                "p_loo": loo.attrs["p_loo"],
                "elpd_diff": shortfall.sum(),
                "dse": root_n * shortfall.std(ddof=0),
                "max_pareto_k": loo["pareto_k"].max(),
                "high_pareto_k": influential,
                "converged": posteriors[name].converged,
            }
        )
        if influential:
            warn(
                f"{name!r} has Pareto k above {PARETO_K} for {influential} of {len(units):,} "
                "units, which sway its posterior so much that its elpd is optimistic. "
                "posterior.loo() lists them.",
                InferenceWarning,
            )
    table = pd.DataFrame(rows, pd.Index(list(loos)))
    return table.sort_values("elpd", ascending=False, kind="stable")


def compare(results: Mapping[Any, Any]) -> pd.DataFrame:
    """Rank models of the same data, best first.

    Parameters
    ----------
    results : dict
        Fits, or posteriors, by name. Models of different rows or responses are refused.

    Returns
    -------
    pandas.DataFrame
        For fits: ``llf``, ``df``, ``aic``, ``bic``, their distances from the best, and Akaike's
        ``weight``, in order of AIC. For posteriors: ``elpd`` by Pareto-smoothed LOO (Vehtari,
        Gelman and Gabry 2017) with its ``se``, how far it falls short of the best (``elpd_diff``,
        never negative) with the ``dse`` of that, and the count of units with a high Pareto k. LOO
        leaves out whole subjects wherever there are subjects.

    Notes
    -----
    A mixed model with one grouping factor integrates out the effects of the subject that LOO
    leaves out, so it compares fairly with a `JointModel`. To leave out rows instead, sample with
    ``loo_by="row"``. Empirical likelihood has no LOO.

    References
    ----------
    Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC. Statistics and Computing.

    Examples
    --------
    >>> cars = bl.datasets.load("cars")
    >>> fits = {terms: bl.GLM(f"dist ~ {terms}", cars).fit() for terms in ("1", "speed")}
    >>> bl.compare(fits)["aic"].round(1).to_dict()
    {'speed': 419.2, '1': 469.8}
    """
    if not isinstance(results, Mapping) or not results:
        raise OptionError(
            "compare takes a dict of fits or posteriors, as in {'a': fit_a, 'b': fit_b}."
        )
    if all(isinstance(result, Fit) for result in results.values()):
        table, title = _by_criteria(results), "Models by AIC, best first"
    elif all(isinstance(result, Posterior) for result in results.values()):
        table, title = _by_loo(results), "Models by leave-one-out cross-validation, best first"
    else:
        kinds = ", ".join(f"{name!r} is a {type(x).__name__}" for name, x in results.items())
        raise OptionError(f"compare takes all fits or all posteriors, but {kinds}.")
    return ResultFrame.of(table, Heading(title, "model", failure=named_failures(results)))


def plot_comparison(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Draw each model's distance from the best.

    Parameters
    ----------
    table : pandas.DataFrame
        The result of `compare`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        For fits it shows AIC and BIC, and for posteriors ``elpd_diff`` with twice its error.
    """
    return drawing.ranking(table, ax)
