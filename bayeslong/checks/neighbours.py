"""Which of a dispersion and a zero part the data need, from tests between neighbouring models."""

from collections.abc import Callable
from functools import partial
from typing import Any

from bayeslong.errors import BayeslongError
from bayeslong.families.catalogue import overdispersed, positive_part
from bayeslong.families.family import Family
from bayeslong.gof.score import mixture
from bayeslong.gof.score.efficient import RARE_ZEROS
from bayeslong.models.glm import GLMFit
from bayeslong.nested.anova import CAUTIOUS_ZEROS, nested_test
from bayeslong.nested.candidate import Candidate
from bayeslong.results.testing import TestResult

Parts = frozenset[str]
PLAIN, _DISPERSED, _INFLATED = Parts(), Parts({"dispersion"}), Parts({"zero"})
_BOTH = _DISPERSED | _INFLATED
_SCORE_TESTS = {"dispersion": mixture.overdispersion, "zero": mixture.zero_inflation}


class Checker:
    """The tests run so far on one fit, and the fits of its neighbours that they needed."""

    def __init__(self, fit: GLMFit, alpha: float) -> None:
        self.fit, self.model, self.alpha = fit, fit.model, alpha
        self.own = Parts(fit.model.likelihood.optional)
        self.tests: dict[str, TestResult] = {}
        self.remarks: list[str] = []
        self._neighbours: dict[Parts, Candidate] = {}
        if fit.model.user_priors is None:
            self._neighbours[self.own] = Candidate.of(fit)

    def run(self, name: str, test: Callable[[], TestResult]) -> bool:
        """Run a test if it can be run, and say whether it rejects."""
        try:
            self.tests[name] = test()
        except BayeslongError as error:
            self.remarks.append(f"No test of {name}: {error}")
        else:
            if CAUTIOUS_ZEROS in self.tests[name].notes and CAUTIOUS_ZEROS not in self.remarks:
                self.remarks.append(CAUTIOUS_ZEROS)
        return self.rejects(name)

    def rejects(self, name: str) -> bool:
        return name in self.tests and self.tests[name].pvalue <= self.alpha

    def _family(self, parts: Parts) -> Family:
        if "dispersion" not in parts:
            return self.model.likelihood.without("dispersion").family
        return overdispersed(self.model.likelihood.family) or self.model.likelihood.family

    def _named_family(self, parts: Parts) -> Family:
        """A hurdle is named after the family that it truncates."""
        family = self._family(parts)
        return (self.model.likelihood.hurdle and family.parent) or family

    def _changes(self, parts: Parts) -> dict[str, Any]:
        """The options that give the model just these parts, with its own formulas for them."""
        options, dispersed = self.model.options, "dispersion" in parts
        return {
            "family": self._named_family(parts).name,
            "dispersion": options["dispersion"] if dispersed else "~ 1",
            "zero_inflation": (options["zero_inflation"] or "~ 1") if "zero" in parts else None,
        }

    def neighbour(self, parts: Parts) -> Candidate:
        if parts not in self._neighbours:
            self._neighbours[parts] = Candidate.rebuilt(self.model, self._changes(parts))
        return self._neighbours[parts]

    def _part_test(self, part: str, given: Parts) -> TestResult:
        """The score test; but the likelihood ratio for the fit's own part, or if zeros are rare."""
        null = self.neighbour(given)
        if part not in self.own and mixture.can_gain_parts(self._family(given)):
            test = _SCORE_TESTS[part](null.fit)
            if test.details.get("skewness", 0.0) <= RARE_ZEROS:
                return test
        return nested_test(null, self.neighbour(given | {part}), "lr")

    def zero_deficit(self, parts: Parts) -> TestResult:
        """The one-sided test that the model with these `parts` expects too many zeros."""
        return mixture.zero_inflation(self.neighbour(parts).fit, alternative="less")

    def needs(self, part: str, given: Parts = PLAIN) -> bool:
        name = " given ".join(mixture.NAMES[x] for x in (part, *given))
        return self.run(name, partial(self._part_test, part, given))

    def title(self, parts: Parts) -> str:
        kind = "hurdle " if self.model.likelihood.hurdle else "zero-inflated " * ("zero" in parts)
        return kind + self._named_family(parts).noun

    def points_to(self, parts: Parts) -> str:
        if parts == self.own:
            return f"The evidence points to this model, the {self.title(parts)}."
        changes, options = self._changes(parts), self.model.options
        how = ", ".join(f"{key}={x!r}" for key, x in changes.items() if x != options[key])
        return f"The evidence points to the {self.title(parts)} model: refit with {how}."


def dispersion_alone(checker: Checker) -> list[str]:
    """The verdict on counts whose zeros, if there are any, need no explaining."""
    parts = _DISPERSED if checker.needs("dispersion") else PLAIN
    if mixture.NAMES["dispersion"] not in checker.tests:
        return []
    evidence = "There is" if parts else "There is no evidence of"
    return [f"{evidence} over-dispersion in the positive counts.", checker.points_to(parts)]


def too_few_zeros(checker: Checker, parts: Parts) -> str | None:
    """The advice to fit a hurdle, if the model with these `parts` expects too many zeros."""
    if not checker.model.likelihood.support.is_counts:
        return None
    try:
        test = checker.zero_deficit(parts)
    except BayeslongError:
        return None
    if test.pvalue > checker.alpha / 2:
        return None
    checker.tests["too few zeros"] = test
    family = checker.neighbour(parts).model.likelihood.family
    family = family if positive_part(family) else overdispersed(family.limit or family) or family
    finding = f"There are fewer zeros than the {checker.title(parts)} model expects"
    if checker.model.y.all():
        truncated = positive_part(family) or family
        return f"{finding}, and indeed none. If none can occur, use family={truncated.name!r}."
    return (
        f"{finding}, which zero inflation cannot describe. A hurdle gives them a probability of "
        f"their own: refit with family={family.name!r}, hurdle='~ 1'."
    )


def _either(checker: Checker) -> tuple[Parts, str]:
    """The verdict when each part would explain the departure alone."""
    pair = (_DISPERSED, _INFLATED)
    try:
        aic = {parts: checker.neighbour(parts).fit.aic for parts in pair}
    except BayeslongError:
        return _DISPERSED, "Over-dispersion or excess zeros would each explain the data."
    best, other = sorted(pair, key=aic.__getitem__)
    return best, (
        "Over-dispersion or excess zeros would each explain the data, and the tests cannot tell "
        f"which. AIC prefers the {checker.title(best)} ({aic[best]:.1f}) to the "
        f"{checker.title(other)} ({aic[other]:.1f})."
    )


def best_parts(checker: Checker) -> tuple[Parts, str]:
    """Which of dispersion and zero part the data need, and why."""
    dispersed, inflated = checker.needs("dispersion"), checker.needs("zero")
    if not checker.own:
        joint = partial(mixture.overdispersion_and_zero_inflation, checker.fit)
        checker.run("over-dispersion and zero inflation", joint)
    if not (dispersed or inflated):
        return PLAIN, "There is no evidence of over-dispersion, or of excess zeros."
    still_dispersed = checker.needs("dispersion", _INFLATED)
    still_inflated = checker.needs("zero", _DISPERSED)
    if still_dispersed and still_inflated:
        return (
            _BOTH,
            "There is both over-dispersion and an excess of zeros; neither explains the other.",
        )
    if still_dispersed or not (still_inflated or inflated):
        return (
            _DISPERSED,
            "There is over-dispersion, and once it is allowed for, no excess of zeros.",
        )
    if still_inflated or not dispersed:
        return (
            _INFLATED,
            "There are excess zeros, and once they are allowed for, no over-dispersion.",
        )
    return _either(checker)
