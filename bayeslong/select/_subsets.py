"""All subsets of a model's terms, by an information criterion."""

from collections.abc import Iterable, Mapping
from itertools import islice
from math import comb
from typing import Any

from bayeslong import limits
from bayeslong._options import choose, enforce_limit, whole_number
from bayeslong.errors import OptionError
from bayeslong.results.selection import Selection
from bayeslong.results.signatures import documented_like
from bayeslong.select._ranking import ranked
from bayeslong.select._stepwise import forward
from bayeslong.select._terms import SearchSpace, final_fit

_CRITERIA = ("aic", "bic", "qic")


@documented_like(forward)
def subsets(
    model: Any,
    criterion: str = "aic",
    *,
    force: str | Iterable[str] = (),
    max_terms: int | None = None,
    part: str = "mean",
    fit_options: Mapping[str, Any] | None = None,
) -> Selection:
    """Choose a model's terms by fitting every subset, and ranking those by a criterion.

    A subset holds an interaction only together with its margins. The notes of `forward` apply here
    too.

    Parameters
    ----------
    criterion : {"aic", "bic", "qic"}, default "aic"
        A `GEE` has only "qic", and an `EmpiricalLikelihood` has all three. Its "aic" and "bic"
        start from the full model's ratio statistic of the terms left out. For each coefficient they
        add 2, or the log of the number of subjects (Variyath, Chen and Abraham 2010).
    max_terms : int, optional
        The most terms in a subset, besides those forced in. By default there is no limit.

    Returns
    -------
    Selection
        It has the chosen ``terms`` and their ``fit``. Its ``steps`` has a row for each subset, best
        first, with the terms as the text ``term``, and ``df``, ``llf``, ``aic`` and ``bic``.

    References
    ----------
    Variyath, A. M., Chen, J. and Abraham, B. (2010). Empirical likelihood based variable selection.
    Journal of Statistical Planning and Inference, 140, 971-981.

    Examples
    --------
    >>> data = bl.datasets.load("recreation")
    >>> model = bl.GLM("trips ~ quality + ski + income", data, family="negative_binomial")
    >>> bl.select.subsets(model, "bic").terms
    ['quality', 'income']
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
