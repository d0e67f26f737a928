"""Student's t family, for regression that resists outliers (Lange, Little and Taylor 1989)."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import Family, Probabilities, Shape
from bayeslong.families.gaussian import Gaussian
from bayeslong.families.links import Link
from bayeslong.families.special import log1p_over, log_rising
from bayeslong.families.support import REAL

#: More degrees of freedom than this are the normal distribution, to rounding error.
_MOST_DF = 1e17


def _df(reciprocal: Any) -> Array:
    return 1 / np.maximum(reciprocal, 1 / _MOST_DF)


class StudentT(Family):
    """mu + sqrt(d) t, where t has nu degrees of freedom. Its index is 1/nu, which may be zero."""

    name, noun, support = "student_t", "Student's t", REAL
    links, dispersion = Gaussian.links, "squared scale"
    shape = Shape(
        name="nu",
        scale="log(1/nu)",
        index=pt.exp,
        natural=lambda predictor: np.exp(-predictor),
        typical=np.log(1 / 8),
        limit=Gaussian(),
        absence="heavy tails",
    )
    runaway = (
        "so many responses are fitted exactly that the scale tends to zero and the likelihood has "
        "no maximum; check for tied responses, or use another family"
    )

    def logp(self, y: Tensor, inverse_df: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        square = pt.sqr(y - link.mean(eta)) / d
        kernel = (1.0 + inverse_df) * square * log1p_over(inverse_df * square)
        return log_rising(0.5, 2.0 * inverse_df) - 0.5 * (kernel + pt.log(2 * np.pi * d))

    def mean(self, inverse_df: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        """The centre of symmetry, which is the mean if nu is over one."""
        return mu

    def variance(self, inverse_df: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return pt.switch(inverse_df < 0.5, d / (1.0 - 2.0 * inverse_df), np.inf)

    def probabilities(self, inverse_df: Any, mu: Any, d: Any) -> Probabilities:
        return scipy.stats.t, (_df(inverse_df), mu, np.sqrt(d))

    def draw(self, rng: np.random.Generator, inverse_df: Any, mu: Array, d: Any) -> Array:
        return mu + np.sqrt(d) * rng.standard_t(_df(inverse_df), np.shape(mu))

    def typical_dispersion(self, mean: float, variance: float) -> float:
        return variance / 2

    def saturated_mu(self, y: Array, inverse_df: Any, d: Any) -> Array:
        return y
