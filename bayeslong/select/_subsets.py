"""All subsets of a model's terms, by an information criterion."""

from collections.abc import Iterable, Mapping
from itertools import islice
from math import comb
from typing import Any

from bayeslong import limits
from bayeslong._checks import choose, whole_number
from bayeslong.errors import OptionError
from bayeslong.results.selection import Selection
from bayeslong.select._ranking import ranked
from bayeslong.select._terms import Terms, final_fit


def _measure(fit: Any) -> dict[str, float]:
    if hasattr(type(fit), "aic"):
        return {"df": fit.edf, "llf": fit.llf, "aic": fit.aic, "bic": fit.bic}
    return {"df": len(fit.params), "qic": float(fit.qic)}


def subsets(
    model: Any,
    criterion: str = "aic",
    *,
    force: str | Iterable[str] = (),
    max_terms: int | None = None,
    part: str = "mean",
    fit_options: Mapping[str, Any] | None = None,
) -> Selection:
    """Fit every subset of a model's terms that holds its own margins, and choose the best.

    Parameters
    ----------
    model
        A model whose formula holds every candidate. All subsets are fitted to its rows.
    criterion
        "aic" or "bic"; for a `GEE`, "qic".
    max_terms
        The most terms in a subset, besides those forced in.
    force, part, fit_options
        As in `forward`.

    Returns
    -------
    Selection
        Its ``steps`` has a row for each subset, best first: its terms as the text ``term``, and
        ``df``, ``llf``, ``aic`` and ``bic``.
    """
    terms = Terms(model, part, force, fit_options)
    choose("criterion", criterion, ("aic", "bic", "qic"))
    own = [x for x in ("aic", "bic", "qic") if hasattr(terms.model.fit_class, x)]
    if criterion not in own:
        remedy = f"criterion={own[0]!r}" if own else "bl.select.backward or bl.select.scad"
        raise OptionError(f"{type(terms.model).__name__} has no {criterion}. Use {remedy}.")
    terms.use_likelihood()
    free = len(terms.all) - len(terms.forced)
    most = free if max_terms is None else min(whole_number("max_terms", max_terms, 0), free)
    every = list(islice(terms.subsets(most), limits.SUBSETS + 1))
    if len(every) > limits.SUBSETS:
        size = sum(comb(free, k) for k in range(most + 1))
        remedy = "Give max_terms, force some terms in, or use bl.select.stepwise."
        limits._enforce("SUBSETS", size, f"The number of subsets of {free} terms", remedy)
    labels = {subset: {"term": " + ".join(x.label for x in subset) or "1"} for subset in every}
    found = ranked(labels, terms.candidate, _measure, criterion)
    fit, notes = final_fit(terms.model, found.candidate, terms.changes(found.best))
    where = "" if terms.part == "mean" else f" of {terms.part} terms"
    title = f"Best of {len(every):,} subsets{where} by {criterion.upper()}"
    result = Selection(title, [x.label for x in found.best], fit, found.table, found.notes + notes)
    result.facts |= terms.facts(found.best)
    return result
