"""Quasi-likelihoods (Wedderburn 1974): a family's estimates, with a scale for their errors."""

from bayeslong.families.binomial import Binomial
from bayeslong.families.poisson import Poisson


class QuasiPoisson(Poisson):
    """A variance proportional to mu."""

    name, noun = "quasipoisson", "quasi-Poisson"
    quasi, independent_events = True, False


class QuasiBinomial(Binomial):
    """A variance proportional to the binomial's."""

    name, noun = "quasibinomial", "quasi-binomial"
    quasi, independent_events = True, False
