"""The list of families."""

from bayeslong.families.beta import Beta
from bayeslong.families.beta_binomial import BetaBinomial
from bayeslong.families.binomial import Binomial
from bayeslong.families.categories import Multinomial, Ordinal
from bayeslong.families.family import Family
from bayeslong.families.gamma import Gamma
from bayeslong.families.gaussian import Gaussian
from bayeslong.families.inverse_gaussian import InverseGaussian
from bayeslong.families.lognormal import Lognormal
from bayeslong.families.nbinom1 import LinearNegativeBinomial
from bayeslong.families.negative_binomial import NegativeBinomial
from bayeslong.families.poisson import Poisson
from bayeslong.families.quasi import QuasiBinomial, QuasiPoisson
from bayeslong.families.student_t import StudentT
from bayeslong.families.truncated_negative_binomial import TruncatedNegativeBinomial
from bayeslong.families.truncated_poisson import TruncatedPoisson
from bayeslong.families.tweedie import Tweedie

#: The distributions of a number, which every model with a family's likelihood takes.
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
        TruncatedNegativeBinomial(),
        LinearNegativeBinomial(),
        Lognormal(),
        InverseGaussian(),
        StudentT(),
        Tweedie(),
    )
}
#: Those, and the families that a model takes only if it says so.
EVERY_FAMILY: dict[str, Family] = FAMILIES | {
    family.name: family for family in (Ordinal(), Multinomial(), QuasiPoisson(), QuasiBinomial())
}


def overdispersed(family: Family) -> Family | None:
    """The first listed family that has this one as its limit, or this one if it has a limit."""
    if family.limit is not None:
        return family
    return next((x for x in FAMILIES.values() if x.limit == family), None)


def positive_part(family: Family) -> Family | None:
    """The family of the positive responses, if this one can have a hurdle."""
    support = family.support
    if family.parent or (support.low == 0 and not (support.closed or support.is_bounded)):
        return family
    return next((x for x in FAMILIES.values() if x.parent == family), None)
