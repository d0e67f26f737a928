"""All subsets of a model's terms, by an information criterion."""

from collections.abc import Iterable, Mapping
from itertools import islice
from math import comb
from typing import Any

from bayeslong import limits
from bayeslong._options import choose, enforce_limit, whole_number
from bayeslong.errors import OptionError
from bayeslong.results.selection import Selection
from bayeslong.select._ranking import ranked
from bayeslong.select._terms import SearchSpace, final_fit

_CRITERIA = ("aic", "bic", "qic")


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
        "aic" or "bic"; for a `GEE`, "qic". An `EmpiricalLikelihood` has all three: its "aic" and
        "bic" add 2, or the log of the subjects, for each coefficient to the full model's ratio
        statistic of the terms left out.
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
    terms = SearchSpace(model, part, force, fit_options)
    nesting = terms.model.nesting
    available = nesting.criteria
    choose("criterion", criterion, dict.fromkeys([*_CRITERIA, *available]))
    if criterion not in available:
        remedy = (
            f"criterion={available[0]!r}" if available else "bl.select.backward or bl.select.scad"
        )
        raise OptionError(f"{type(terms.model).__name__} has no {criterion}. Use {remedy}.")
    terms.use_likelihood()
    free = len(terms.all) - len(terms.forced)
    largest = free if max_terms is None else min(whole_number("max_terms", max_terms, 0), free)
    hierarchical = list(islice(terms.subsets(largest), limits.SUBSETS + 1))
    if len(hierarchical) > limits.SUBSETS:
        size = sum(comb(free, k) for k in range(largest + 1))
        remedy = "Give max_terms, force some terms in, or use bl.select.stepwise."
        enforce_limit("SUBSETS", size, f"The number of subsets of {free} terms", remedy)
    hierarchical.sort(key=len)  # so that an aliased term, which changes nothing, loses the tie
    labels = {
        subset: {"term": " + ".join(x.label for x in subset) or "1"} for subset in hierarchical
    }
    ranking = ranked(labels, terms.candidate, nesting.measures, criterion)
    fit, notes = final_fit(terms.model, ranking.candidate, terms.changes(ranking.best))
    scope = "" if terms.part == "mean" else f" of {terms.part} terms"
    title = f"Best of {len(hierarchical):,} subsets{scope} by {criterion.upper()}"
    result = Selection(
        title, [x.label for x in ranking.best], fit, ranking.table, ranking.notes + notes
    )
    result.facts |= terms.facts(ranking.best)
    return result
