"""Small-sample degrees of freedom for the mean of a normal model with covariance V(theta).

The coefficients have the covariance Phi = (X' V^-1 X)^-1, which is itself estimated. With V_k the
derivative of V by theta_k, P_k = X' V^-1 V_k V^-1 X and W the covariance of theta, Phi changes by
Phi P_k Phi. Satterthwaite's df (Giesbrecht and Burns 1985; Fai and Cornelius 1996) and Kenward and
Roger's (1997) both follow from that. A model supplies P and W, and the rest is done here.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from bayeslong._typing import Array, Mask
from bayeslong.engine.linalg import block_diagonal, triangular_root
from bayeslong.errors import EstimationError
from bayeslong.inference.estimate import Estimate

#: Relative to the largest of its kind, a number under this is rounding error.
_ROUNDING = 1e-9
#: Degrees of freedom that differ by less than this share are equal.
_SAME_DF = 1e-6
#: Kenward and Roger's moments are 0 / 0 at two df. They are taken at this distance from there.
_POLE = 1e-4
#: About this many numbers are held at once while degrees of freedom are found.
_BATCH_CELLS = 2_000_000


class _Method:
    #: The ``df_method`` of an estimate that has these degrees of freedom.
    name: ClassVar[str]

    def attached(self, estimate: Estimate) -> Estimate:
        """`estimate`, with these degrees of freedom for all its tests and intervals."""
        extras = {"df_method": self.name, "df_terms": dict(vars(self))}
        return replace(estimate, df_resid=None, extras=estimate.extras | extras)


@dataclass(frozen=True)
class Satterthwaite(_Method):
    """How Phi varies from sample to sample. The mean's coefficients are the first parameters.

    Attributes
    ----------
    model_root
        U, a root of Phi on the user's scale.
    changes
        U' P_a U, for directions a of theta that are uncorrelated and have unit variance. So a sum
        over W_kl becomes a sum of squares over a.
    """

    name = "Satterthwaite"
    model_root: Array
    changes: Array

    def _whitened(self, contrasts: Array) -> Array:
        return contrasts[:, : len(self.model_root)] @ self.model_root

    def _df(self, rows: Array) -> Array:
        """2 (l Phi l')^2 / g'Wg of each whitened row."""
        spread = np.empty(len(rows))
        count = max(_BATCH_CELLS // max(len(self.changes) * rows.shape[1], 1), 1)
        for first in range(0, len(rows), count):
            some = rows[first : first + count]
            spread[first : first + count] = ((some @ self.changes * some).sum(axis=2) ** 2).sum(0)
        with np.errstate(all="ignore"):
            return 2 * (rows**2).sum(axis=1) ** 2 / spread

    def row_df(self, contrasts: Array) -> Array:
        """The df of each row alone, which are infinite outside the mean."""
        in_mean = contrasts[:, : len(self.model_root)].any(axis=1)
        return np.where(in_mean, self._df(self._whitened(contrasts)), np.inf)

    def denominator_df(self, contrasts: Array) -> tuple[float, float]:
        """The df of the joint test of `contrasts`, and the factor that scales its F."""
        if not contrasts[:, : len(self.model_root)].any():
            return np.inf, 1.0
        rows = self._whitened(contrasts)
        if not (np.isfinite(rows).all() and np.isfinite(self.changes).all()):
            return np.nan, 1.0
        rows = rows[rows.any(axis=1)]
        rank = np.linalg.matrix_rank(rows / np.linalg.norm(rows, axis=1)[:, None], _ROUNDING)
        # These are the contrasts, rotated by the eigenvectors of L Phi L' and standardised.
        return self._joint_df(np.linalg.svd(rows, full_matrices=False)[2][:rank])

    def _joint_df(self, axes: Array) -> tuple[float, float]:
        """The df of the F whose mean is that of the average of the rows' squared t statistics."""
        df = self._df(axes)
        if np.allclose(df, df[0], rtol=_SAME_DF):
            return float(df.mean()), 1.0
        if df.min() <= 2:
            return 2.0, 1.0
        return float(2 + len(df) / np.sum(1 / (df - 2))), 1.0


class KenwardRoger(Satterthwaite):
    """One contrast has Satterthwaite's df. Several have an F that matches two moments."""

    name = "Kenward-Roger"

    def _joint_df(self, axes: Array) -> tuple[float, float]:
        q, m = len(axes), axes @ self.changes @ axes.T
        a1, a2 = np.sum(np.einsum("aii->a", m) ** 2), np.sum(m**2)
        if np.isclose(a1, q * a2, rtol=_SAME_DF, atol=0):  # one error term, so F is exact
            return (float(2 * q / a2) if a2 else np.inf), 1.0
        if abs(a2 / q - 1) < _POLE:
            a1, a2 = np.array([a1, a2]) * q / a2 * (1 - _POLE)
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 - 2 * g)
        with np.errstate(all="ignore"):
            mean = 1 / (1 - a2 / q)
            variance = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
            df = 4 + (q + 2) / (q * variance / (2 * mean**2) - 1)
            scale = df / (mean * (df - 2))
        return (float(df), float(scale)) if df > 0 and scale > 0 else (np.nan, np.nan)

    def adjusted(self, estimate: Estimate, second_order: Array) -> Estimate:
        """`attached`, and with Phi_A for the covariance of the mean's coefficients.

        `second_order` is U' [sum W_kl (Q_kl - R_kl / 4)] U, where
        Q_kl = X' V^-1 V_k V^-1 V_l V^-1 X and R_kl = X' V^-1 V_kl V^-1 X.
        """
        size, others = len(self.model_root), estimate.root[len(self.model_root) :]
        bias = second_order - (self.changes @ self.changes).sum(axis=0)
        try:
            inflation = np.linalg.cholesky(np.eye(size) + bias + bias.T)
        except np.linalg.LinAlgError:
            raise EstimationError(
                "Kenward and Roger's covariance is not positive definite, because the data say "
                "too little about the covariance parameters. Use df='kenward_roger_linear', or a "
                "simpler covariance."
            ) from None
        root = block_diagonal(self.model_root @ inflation, triangular_root(others))
        return self.attached(replace(estimate, root=root, errors="Kenward and Roger's adjustment"))


@dataclass(frozen=True)
class BetweenWithin(_Method):
    """Each coefficient of the mean has fixed `df`, and a contrast the least of its coefficients'.

    Their standard errors `se` tell a contrast's weights from rounding error.
    """

    name = "between-within"
    df: Array
    se: Array

    @classmethod
    def of(cls, between: Mask, intercept: Mask, subjects: int, rows: int, se: Array) -> Self:
        """Columns that vary only `between` subjects have the subjects' df, but the `intercept`."""
        of_subjects, within = subjects - between.sum(), rows - subjects - (~between).sum()
        df = np.where(between & ~intercept, of_subjects, within)
        if df.min(initial=1) < 1:
            raise EstimationError(
                f"df='between_within' leaves {of_subjects} degrees of freedom between subjects and "
                f"{within} within them. Use fewer terms, or df='satterthwaite'."
            )
        return cls(df.astype(float), se)

    def row_df(self, contrasts: Array) -> Array:
        """The df of each row alone, which are infinite outside the mean."""
        sizes = np.abs(contrasts[:, : len(self.df)]) * np.nan_to_num(self.se, nan=1.0)
        involved = sizes > _ROUNDING * sizes.max(axis=1, keepdims=True, initial=0.0)
        return np.where(involved, self.df, np.inf).min(axis=1, initial=np.inf)

    def denominator_df(self, contrasts: Array) -> tuple[float, float]:
        """The df of the joint test of `contrasts`, and the factor that scales its F."""
        return float(self.row_df(contrasts).min()), 1.0


def without_df(estimate: Estimate, size: int, df: str) -> Estimate:
    """An `estimate` that is no maximum, with NaN for the `df` of its mean's `size` coefficients."""
    method = KenwardRoger if df.startswith("kenward_roger") else Satterthwaite
    return method(np.eye(size), np.full((1, size, size), np.nan)).attached(estimate)


def df_terms(estimate: Estimate) -> Satterthwaite | BetweenWithin | None:
    """What `attached` left in `estimate`, if its df are from this module."""
    for method in (Satterthwaite, KenwardRoger, BetweenWithin):
        if estimate.df_method == method.name:
            return method(**estimate.extras["df_terms"])
    return None
