"""Which families serve as a marginal model's variance function."""

from typing import Any

import numpy as np

from bayeslong._options import choose
from bayeslong.errors import OptionError
from bayeslong.families.catalogue import FAMILIES
from bayeslong.families.family import Family


def _is_variance_function(family: Family) -> bool:
    """Whether its variance is a scale times a function of the mean, as quasi-likelihood needs."""
    return family.orthogonal and (family.dispersion is None or family.dispersion_is_scale)


def _substitute(family: Family, candidates: list[Family]) -> Family:
    """The candidate with the narrowest range that holds the responses of `family`."""
    own = family.support
    covering = [x for x in candidates if x.support.low <= own.low and own.high <= x.support.high]
    if own.closed:  # a Tweedie response may be zero, which a gamma variance cannot take
        covering = [x for x in covering if not x.support.excludes(np.array(own.low))]
    return min(
        covering, key=lambda x: (x.support.high, -x.support.low, x.discrete != family.discrete)
    )


def require_variance_function(name: Any) -> None:
    """Refuse a family that has no place in a marginal model, and name the one to use."""
    allowed = {key: x for key, x in FAMILIES.items() if _is_variance_function(x)}
    if isinstance(name, str) and name in FAMILIES and name not in allowed:
        substitute = _substitute(FAMILIES[name], list(allowed.values()))
        raise OptionError(
            f"family={name!r} does not apply to a marginal model, which needs only a variance "
            f"function. Use family={substitute.name!r}: the scale and the robust errors allow for "
            "any over- or under-dispersion."
        )
    choose("family", name, allowed)
