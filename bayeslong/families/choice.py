"""The likelihood that a model's options ask for."""

from collections.abc import Collection, Mapping
from typing import Any

from bayeslong._messages import listing
from bayeslong._options import choose
from bayeslong.errors import OptionError
from bayeslong.families.catalogue import EVERY_FAMILY, FAMILIES, positive_part
from bayeslong.families.censored import Censored
from bayeslong.families.family import Family
from bayeslong.families.likelihood import Likelihood, likelihood
from bayeslong.families.multinomial import Baseline
from bayeslong.families.ordinal import Cumulative, ScaledCumulative
from bayeslong.families.zeros import Hurdle, ZeroInflated

#: The options that change a family's likelihood, and which families take each.
_MODIFIERS = {
    "zero_inflation": lambda family: family.support.counts_from_zero and not family.quasi,
    "hurdle": lambda family: positive_part(family) is not None,
    "censored": lambda family: family.censorable,
    "nominal": lambda family: family.ordered,
}


def _modifier(family: Family, options: Mapping[str, Any]) -> str | None:
    given = [name for name in _MODIFIERS if options.get(name) is not None]
    if len(given) > 1:
        raise OptionError(f"{listing(given)} cannot be combined. Give one of them.")
    for name in given:
        if _MODIFIERS[name](family):
            return name
        takers = listing((key for key, x in EVERY_FAMILY.items() if _MODIFIERS[name](x)), 10)
        if name == "zero_inflation":
            raise OptionError(
                "zero_inflation needs a family of counts or proportions that can be zero, such as "
                f"'poisson' or 'binomial', not family={family.name!r}."
                + " Give the formula as hurdle= instead."
                * _MODIFIERS["hurdle"](family)
            )
        raise OptionError(f"{name}= does not apply to family={family.name!r}. It takes {takers}.")
    return None


def chosen_likelihood(
    options: Mapping[str, Any], further: Collection[str], *, dispersed: bool
) -> Likelihood:
    """The likelihood of ``family``, ``link`` and whichever options modify those.

    A model takes `FAMILIES` and the `further` ones. `dispersed` says whether its dispersion
    formula has any terms.
    """
    name, allowed = options["family"], [*FAMILIES, *further]
    if isinstance(name, str) and name in EVERY_FAMILY and name not in allowed:
        raise OptionError(f"This model does not take family={name!r}. Use a GLM.")
    plain = likelihood(choose("family", name, allowed), options["link"])
    family, link = plain.family, plain.link
    modifier = _modifier(family, options)
    if family.ordered:
        return (ScaledCumulative if dispersed else Cumulative).of(family, link)
    if family.support.labelled:
        return Baseline.of(family, link)
    if modifier == "hurdle" and (positive := positive_part(family)) is not None:
        return Hurdle.of(positive, likelihood(positive.name, options["link"]).link)
    kinds = {"zero_inflation": ZeroInflated, "censored": Censored, None: Likelihood}
    return kinds[modifier].of(family, link)
