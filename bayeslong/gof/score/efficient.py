"""Rao's score test of any added parameters, given all that were estimated."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import special
from scipy.linalg import pinvh

from bayeslong._typing import Array
from bayeslong.core import estimation
from bayeslong.engine.predictors import weighted_gram
from bayeslong.errors import EstimationError
from bayeslong.families.catalogue import overdispersed
from bayeslong.families.likelihood import Likelihood
from bayeslong.gof.score.information import row_information
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.family_model import FamilyModel

PARTS = ("mean", "dispersion", "zero")

#: A tested direction is not identified when the others leave less than this of its information.
_SINGULAR = 1e-9
#: An eigenvalue of the information under this is zero.
_NO_INFORMATION = 1e-12


class Unidentified(EstimationError):
    """The data hold no information on the tested parameters, beyond that on the others."""


@dataclass(frozen=True)
class EfficientScore:
    """A score with the estimated parameters projected out, and its variance."""

    score: Array
    variance: Array

    @classmethod
    def of(cls, gradient: Array, information: Array, tested: int) -> "EfficientScore":
        """The efficient score of the last `tested` parameters.

        The others' own score is projected out too. It is zero at an interior maximum, but not at
        an estimate on its boundary or under priors.
        """
        diagonal = np.diag(information)
        if not np.isfinite(information).all() or np.isnan(gradient).any():
            raise EstimationError(
                "The score or its information is not finite at the null fit, as when a fitted "
                "mean lies on the edge of its range. Use a likelihood-ratio test, or another link."
            )
        scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        gradient, information = gradient / scale, information / np.outer(scale, scale)
        own, rest = slice(len(gradient) - tested, None), slice(len(gradient) - tested)
        regression = information[own, rest]
        if regression.size:
            regression = regression @ pinvh(information[rest, rest], atol=_NO_INFORMATION)
        variance = information[own, own] - regression @ information[rest, own]
        if np.linalg.eigvalsh(variance)[0] < _SINGULAR:
            raise Unidentified(
                "The data cannot tell the tested parameters from those of the null fit: their "
                "information is singular. Use a likelihood-ratio test, or test fewer parameters."
            )
        return cls(gradient[own] - regression @ gradient[rest], variance)

    @property
    def z(self) -> float:
        """The signed statistic of a single parameter."""
        return float(self.score[0] / np.sqrt(self.variance[0, 0]))

    @property
    def chi2(self) -> float:
        if np.abs(self.score).max() > 1e140:
            return np.inf
        return float(self.score @ np.linalg.solve(self.variance, self.score))


@dataclass(frozen=True)
class RowScores:
    """Each row's score and expected information, by part, with d and omega on their own scales."""

    scores: dict[str, Array]
    information: dict[tuple[str, str], Array]

    def inflated(
        self, is_zero: Array, at_zero: Mapping[str, Array], log_f0: Array, omega: Any
    ) -> "RowScores":
        """These, once each response is a structural zero with probability `omega`.

        `at_zero` and `log_f0` are the scores and the log-density at a response of zero.
        """
        with np.errstate(all="ignore"):
            at_risk = 1.0 - omega
            log_p0 = np.logaddexp(np.log(omega), np.log(at_risk) + log_f0)
            share = np.exp(log_f0 - log_p0)
            # Without inflation 1 / P(0) may overflow, so omega is measured in units to suit.
            shift = 0.0 if np.any(omega) else float(-log_p0.min()) / 2
            unit = np.exp(-shift)
            scores = {a: np.where(is_zero, at_risk * share * s, s) for a, s in self.scores.items()}
            scores["zero"] = (np.where(is_zero, np.exp(-log_p0 - shift), 0.0) - unit) / at_risk
            information = {
                (a, b): at_risk * (uninflated - omega * share * at_zero[a] * at_zero[b])
                for (a, b), uninflated in self.information.items()
            }
            information |= {(a, "zero"): unit * share * at_zero[a] for a in self.scores}
            information["zero", "zero"] = -np.expm1(log_f0) * np.exp(-log_p0 - 2 * shift) / at_risk
        return RowScores(scores, information)

    def efficient(
        self,
        estimated: Mapping[str, Array],
        tested: Mapping[str, Array],
        weights: Array | None,
        penalty: tuple[Array, Array] | None = None,
    ) -> EfficientScore:
        """The efficient score of the `tested` columns of each part, given the `estimated` ones.

        `penalty` holds the ridge weights and the coefficients of the estimated columns.
        """
        blocks = [*estimated.items(), *tested.items()]
        ends = np.cumsum([0, *(x.shape[1] for _, x in blocks)])
        w = 1.0 if weights is None else weights
        information = np.empty((ends[-1], ends[-1]))
        with np.errstate(all="ignore"):
            gradient = np.concatenate([(w * self.scores[part]) @ x for part, x in blocks])
            for j, k in combinations_with_replacement(range(len(blocks)), 2):
                (a, left), (b, right) = blocks[j], blocks[k]
                rows = self.information[(a, b) if (a, b) in self.information else (b, a)]
                block = weighted_gram(left, w * rows, right)
                information[ends[j] : ends[j + 1], ends[k] : ends[k + 1]] = block
                information[ends[k] : ends[k + 1], ends[j] : ends[j + 1]] = block.T
        if penalty is not None:
            ridge, point = penalty
            where = np.arange(len(ridge))
            gradient[where] -= ridge * point
            information[where, where] += ridge
        return EfficientScore.of(gradient, information, int(ends[-1] - ends[len(estimated)]))


def require_trials(model: FamilyModel) -> None:
    """Refuse to look for over-dispersion in single trials."""
    if model.single_trials:
        raise EstimationError(
            "Every row has one trial, and a single trial cannot be over-dispersed, so the data "
            "cannot identify this test. Group the rows and give trials=, or test the fit with "
            "bl.gof.cramer_von_mises."
        )


def parts_on_boundary(model: FamilyModel, estimate: Estimate) -> list[str]:
    """The parts, of dispersion and zero, that the estimate puts at zero in every row."""
    values = model.layout.split(estimate.values)
    return [name for name in PARTS[1:] if np.isneginf(values.get(name, 0.0)).any()]


class NullScores:
    """A fitted GLM, ready to be tested against any larger one without fitting that.

    Parameters
    ----------
    added
        The parts that the larger model has, of "dispersion" and "zero", if this one lacks them.

    Attributes
    ----------
    log_f0
        Each row's log-probability of a zero without inflation, if there is a zero part.
    """

    def __init__(self, model: FamilyModel, estimate: Estimate, added: Collection[str] = ()) -> None:
        own, rows, y = model.likelihood, model.rows, model.y
        parts, self.weights = {*own.parts, *added}, rows.weights
        family = ("dispersion" in parts and overdispersed(own.family)) or own.family
        uninflated = Likelihood.of(family, own.link)
        predictors, edge = (
            model.fixed_predictors(estimate, rows),
            parts_on_boundary(model, estimate),
        )
        inside = [part for part in own.parts if part not in edge]
        d = np.exp(predictors["dispersion"]) if "dispersion" in inside else 0.0
        omega = special.expit(predictors["zero"]) if "zero" in inside else 0.0

        # A part on its boundary has no finite predictor, so its columns act on d or omega itself.
        slopes: dict[str, Any] = {"dispersion": d, "zero": omega * (1 - omega)}
        self._slopes = {part: slope for part, slope in slopes.items() if part in inside}
        self._estimated = self._natural({part: rows.working[part] for part in inside})
        for part in edge:
            self._estimated[part] = np.exp(rows.offsets[part] + np.zeros(len(y)))[:, None]
        self._penalty = None
        if (layout := model.layout).penalties:
            vectors = estimation.penalty_diagonal(layout, estimate), layout.working(estimate.finite)
            ridge, point = (np.concatenate([layout.split(x)[k] for k in inside]) for x in vectors)
            self._penalty = ridge, point

        names = uninflated.parts
        wanted = [(), ("mean",), ("d",)][: len(names) + 1]
        values = {"trials": rows.trials, "mean": predictors["mean"], "d": d}
        _, *scores = uninflated.natural_density.derivatives(wanted, y=y, **values)
        information = row_information(uninflated, rows.trials, predictors["mean"], d)
        self._rows = RowScores(dict(zip(names, scores, strict=True)), information)
        if "zero" in parts:
            self.log_f0, *scores = uninflated.natural_density.derivatives(wanted, y=0.0, **values)
            at_zero = dict(zip(names, scores, strict=True))
            self._rows = self._rows.inflated(y == 0, at_zero, self.log_f0, omega)

    def _natural(self, columns: Mapping[str, Array]) -> dict[str, Array]:
        return {
            part: x * self._slopes[part][:, None] if part in self._slopes else x
            for part, x in columns.items()
        }

    def test(self, columns: Mapping[str, Array]) -> EfficientScore:
        """The efficient score for adding these columns to each part's predictor."""
        tested = self._natural(columns)
        return self._rows.efficient(self._estimated, tested, self.weights, self._penalty)


#: The skewness above which zeros count as rare, and no test for their excess holds its level.
RARE_ZEROS = 1.0


def zero_skewness(log_f0: Array, weights: Array | None) -> float:
    """The skewness of the score for zero inflation, which is large where zeros are rare."""
    w, log_rarest = 1.0 if weights is None else weights, float(-log_f0.min())
    f0, rarity = np.exp(log_f0), np.exp(-log_f0 - log_rarest)
    second, third = np.sum(w * (1 - f0) * rarity), np.sum(w * (1 - f0) * (1 - 2 * f0) * rarity**2)
    return float(third / second**1.5 * np.exp(min(log_rarest / 2, 300.0)))
