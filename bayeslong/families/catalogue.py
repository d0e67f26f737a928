"""The list of families."""

from bayeslong.families.beta import Beta
from bayeslong.families.beta_binomial import BetaBinomial
from bayeslong.families.binomial import Binomial
from bayeslong.families.family import Family
from bayeslong.families.gamma import Gamma
from bayeslong.families.gaussian import Gaussian
from bayeslong.families.negative_binomial import NegativeBinomial
from bayeslong.families.poisson import Poisson
from bayeslong.families.truncated_poisson import TruncatedPoisson

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian(),
        Gamma(),
        Poisson(),
        NegativeBinomial(),
        Binomial(),
        BetaBinomial(),
        Beta(),
        TruncatedPoisson(),
    )
}


def overdispersed(family: Family) -> Family | None:
    """The first listed family that has this one as its limit, or this one if it has a limit."""
    if family.limit is not None:
        return family
    return next((x for x in FAMILIES.values() if x.limit == family), None)
