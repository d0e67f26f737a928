"""The Wald test of linear functions of the parameters, and what it is referred to."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import special

from bayeslong._typing import Array

#: Singular values under this share of the largest are zero.
_RANK_TOLERANCE = 1e-12
#: A test is materially wrong if, at the usual level, it rejects a true hypothesis this often.
_USUAL_LEVEL, _MATERIAL_LEVEL = 0.05, 0.065
#: The same for a level that is worked out for complete data, since missed visits raise it.
_COMPLETE_LEVEL = 0.06


def z_test_advice(df: float, remedy: str, inflation: float = 1.0) -> list[str]:
    """A sentence that names the `remedy`, if a z test rejects materially too often without it.

    The corrected test has `df` degrees of freedom, and a standard error `inflation` times as large.
    """
    level = 2 * special.stdtr(max(df, 1), special.ndtri(_USUAL_LEVEL / 2) / inflation)
    if not level > _MATERIAL_LEVEL:
        return []
    return [
        "These data are too few for z tests: the p-values are too small and the intervals too "
        f"short, so that a 5% test may reject about {level:.0%} of true hypotheses. Use {remedy}."
    ]


def joint_test_advice(df: float, contrasts: int, remedy: str) -> list[str]:
    """A sentence that names the `remedy`, if an F test on `df` rejects materially too often.

    The test is of several `contrasts` whose whole covariance is estimated on `df` degrees of
    freedom. With complete data its statistic then follows Hotelling's distribution, and not F.
    """
    if (exact_df := df - contrasts + 1) > 0:
        critical = special.fdtri(contrasts, df, 1 - _USUAL_LEVEL)
        if special.fdtrc(contrasts, exact_df, critical * exact_df / df) <= _COMPLETE_LEVEL:
            return []
    return [
        "With so few subjects for so many visits, joint tests by Satterthwaite's method, such as "
        f"that of an interaction with the visits, reject too often. Use {remedy}."
    ]


def quadratic_form(departures: Array, root: Array) -> tuple[float, int]:
    """d' V^-1 d, where V is ``root @ root.T``, and the rank of V."""
    if not np.isfinite(se := np.linalg.norm(root, axis=1)).all():
        return np.nan, 0
    se = np.where(se > 0, se, 1.0)
    z, _, rank, _ = np.linalg.lstsq(root / se[:, None], departures / se, rcond=_RANK_TOLERANCE)
    return float(z @ z), int(rank)


@dataclass(frozen=True)
class WaldTest:
    """The `quadratic_form` of `df` contrasts, with the results of a model's ``denominator_df``."""

    chi2: float
    df: float
    df_denominator: float = np.inf
    scale: float = 1.0

    @property
    def is_f(self) -> bool:
        return not np.isinf(self.df_denominator)

    @property
    def statistic(self) -> float:
        """F, or else chi-square, which is not divided by its degrees of freedom."""
        return self.scale * self.chi2 / self.df if self.is_f else self.chi2

    @property
    def pvalue(self) -> float:
        if self.is_f:
            return float(scipy.stats.f.sf(self.statistic, self.df, self.df_denominator))
        return float(scipy.stats.chi2.sf(self.statistic, self.df))
