"""The families of responses that are categories. Their likelihoods are in files of their own."""

from typing import Any, NoReturn

from bayeslong.errors import OptionError
from bayeslong.families.family import Family
from bayeslong.families.support import Support


class CategoryFamily(Family):
    """A response coded 0 to K - 1. It has the facts of a family, but no single `mu`."""

    support = Support(0.0, closed=True, discrete=True, labelled=True)
    mean_depends_on_dispersion = False

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise OptionError(
            f"This needs a response with a mean, but family={self.name!r} has categories. Use "
            "predict() for their probabilities."
        )

    logp = mean = variance = probabilities = _refuse


class Ordinal(CategoryFamily):
    """Categories in an order, with cumulative links (McCullagh 1980)."""

    name, noun, links = "ordinal", "ordinal", ("logit", "probit", "cloglog")
    ordered = True


class Multinomial(CategoryFamily):
    """Categories in no order, with a logit for each against the first."""

    name, noun, links = "multinomial", "multinomial", ("logit",)
