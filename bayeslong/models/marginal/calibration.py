"""Calibrating an empirical likelihood ratio by the bootstrap (Owen 2001, section 3.3).

To first order the profile statistic is that of the mean of the subjects' influences on the tested
coefficients. So a resample needs only those influences, and nothing is fitted again.
"""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bayeslong._messages import warn
from bayeslong._typing import Array, Seed
from bayeslong.engine.resample import Resampled, resample
from bayeslong.errors import InferenceWarning, OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal.empirical import mean_statistic

if TYPE_CHECKING:
    from bayeslong.models.marginal.model import MarginalModel

#: Stands in for an infinite statistic, so that two of them tie.
OUTSIDE_HULL = 1e300
#: With fewer subjects than this for each tested coefficient, a joint test rejects too often.
_SUBJECTS_FOR_EACH = 100
#: A p-value in this range is significant at 5%, but might not be once it is calibrated.
_BORDERLINE = (0.01, 0.05)


def _applies(model: "MarginalModel") -> bool:
    plain = model.options["variant"] == "plain"
    return plain and model.fit_priors is None and not model.layout.penalties


def _replicate(influence: Array, rng: np.random.Generator) -> float:
    chosen = rng.integers(len(influence), size=len(influence))
    return min(mean_statistic(influence[chosen]), OUTSIDE_HULL)


def resampled(
    model: "MarginalModel", estimate: Estimate, columns: list[int], replicates: int, seed: Seed
) -> Resampled:
    """The statistic of the coefficients `columns`, at their estimates, in resampled subjects."""
    if not _applies(model):
        raise OptionError(
            "replicates calibrates the plain statistic, with no priors or penalised splines. Use "
            "variant='plain', and a fixed basis such as bs(x, df=5)."
        )
    influence = model.equations_at(estimate).sandwich().influence()
    whitened = np.linalg.qr(influence @ model.layout.transform[columns].T)[0]
    return resample(partial(_replicate, whitened), replicates, random_seed=seed, progressbar=False)


def doubts(model: "MarginalModel", estimate: Estimate, tested: int, pvalue: float) -> list[str]:
    """A sentence, which is also a warning, if calibration might undo a significant result."""
    subjects = model.learned["subjects"]
    few = model.small_sample_advice(estimate) or 1 < tested > subjects / _SUBJECTS_FOR_EACH
    if not (few and _BORDERLINE[0] < pvalue <= _BORDERLINE[1]):
        return []
    doubt = (
        f"With these {subjects:,} subjects the test rejects too often, so this p-value may be too "
        "small. Calibrate it by the bootstrap, with test(..., replicates=999)"
        + ("." if _applies(model) else " on the plain variant, with no priors or penalties.")
    )
    warn(doubt, InferenceWarning)
    return [doubt]
