"""Mamun's (2019, chapters 3 and 4) designs for joint models of the mean and the covariance."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslong._options import choose, whole_number
from bayeslong._typing import Array, Mask, Seed
from bayeslong.simulate._draws import number, numbers, with_truth

__all__ = ["joint", "varying_coefficients"]

_VISITS = 13


def _schedule(subjects: int, missed: float, rng: np.random.Generator) -> tuple[Array, Mask]:
    """Each subject's times in (0, 1), with the attended visits first, and which those are."""
    attended = rng.random((whole_number("subjects", subjects), _VISITS)) >= number(
        "missed", missed, 0, 1
    )
    attended[:, 0] = True
    order = np.argsort(~attended, axis=1, kind="stable")
    return (order + rng.random(attended.shape)) / _VISITS, np.take_along_axis(
        attended, order, axis=1
    )


def _errors(time: Array, angles: Array, rng: np.random.Generator) -> Array:
    """Errors of unit variance, with hyperspherical angles that are linear in the lag."""
    innovations, errors, sine_product = (
        rng.normal(size=time.shape),
        np.zeros_like(time),
        np.ones_like(time),
    )
    for k in range(_VISITS):
        errors[:, k] += sine_product[:, k] * innovations[:, k]
        phi = angles[0] + angles[1] * (time[:, k + 1 :] - time[:, k, None])
        errors[:, k + 1 :] += sine_product[:, k + 1 :] * np.cos(phi) * innovations[:, k, None]
        sine_product[:, k + 1 :] *= np.sin(phi)
    return errors


def _long_frame(
    attended: Mask, columns: dict[str, Array], names: Sequence[str], *truth: Array
) -> pd.DataFrame:
    labels = [*names, *(f"variance~{x}" for x in names), "correlation~Intercept", "correlation~lag"]
    rows = {"subject": np.nonzero(attended)[0] + 1} | {
        name: x[attended] for name, x in columns.items()
    }
    return with_truth(rows, dict(zip(labels, np.concatenate(truth), strict=True)))


def joint(
    subjects: int = 100,
    *,
    curves: str = "none",
    coefficients: Sequence[float] = (1.0, 0.5),
    variance: Sequence[float] = (-0.5, 0.2),
    correlation: Sequence[float] = (0.35, 0.5),
    errors: str = "normal",
    missed: float = 0.2,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate irregular visits whose mean, variance and correlation all follow regressions.

    Each subject has up to 13 visits, at times between 0 and 1. The correlation has the
    hyperspherical form of `JointModel`, with angles that are linear in the lag. Neither the mean
    nor the log-variance has an intercept.

    Parameters
    ----------
    subjects : int, default 100
        The number of subjects.
    curves : {"none", "mean", "both"}, default "none"
        "mean" adds ``cos(pi * time)`` to the mean. "both" also adds ``sin(pi * time)`` to the
        log-variance.
    coefficients : pair of float, default (1, 0.5)
        The slopes of ``x1`` and ``x2`` in the mean.
    variance : pair of float, default (-0.5, 0.2)
        Their slopes in the log-variance.
    correlation : pair of float, default (0.35, 0.5)
        The intercept of the angles, and their slope in the lag.
    errors : {"normal", "mixture"}, default "normal"
        In the mixture, each subject has an even chance of errors that are a quarter of the size.
    missed : float, default 0.2
        The probability of missing each visit after the first.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The columns ``subject``, ``time``, ``x1`` (the time plus a standard normal), the binary
        ``x2``, and ``y``. The true parameters are in ``attrs["truth"]``.

    References
    ----------
    Mamun, M. A. A. (2019). Analysis of longitudinal data and model selection. PhD thesis,
    University of Windsor, chapter 3.
    """
    rng = np.random.default_rng(random_seed)
    beta, slopes = numbers("coefficients", coefficients, 2), numbers("variance", variance, 2)
    angles = numbers("correlation", correlation, 2)
    choose("curves", curves, ("none", "mean", "both"))
    time, attended = _schedule(subjects, missed, rng)
    x = np.stack([time + rng.normal(size=time.shape), rng.integers(2, size=time.shape)], axis=-1)
    sd = np.exp((x @ slopes + (curves == "both") * np.sin(np.pi * time)) / 2)
    noise = sd * _errors(time, angles, rng)
    if choose("errors", errors, ("normal", "mixture")) == "mixture":
        noise *= rng.choice([1.0, 0.25], size=(subjects, 1))
    y = x @ beta + (curves != "none") * np.cos(np.pi * time) + noise
    columns = {"time": time, "x1": x[..., 0], "x2": x[..., 1], "y": y}
    return _long_frame(attended, columns, ["x1", "x2"], beta, slopes, angles)


def varying_coefficients(
    subjects: int = 100,
    *,
    coefficients: Sequence[float] = (1.0, 2.0),
    variance: Sequence[float] = (-0.5, 0.2),
    correlation: Sequence[float] = (0.5, 0.6),
    missed: float = 0.2,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate irregular visits in which the effect of a covariate changes with time.

    At time t the mean is ``sqrt(t) + x * sin(2 * pi * t)``, and the log-variance is
    ``(sin(pi * t) + x * cos(pi * t)) / 2``. Each also has linear terms in ``z1`` and ``z2``. The
    visits and the form of their correlation are those of `joint`.

    Parameters
    ----------
    subjects : int, default 100
        The number of subjects.
    coefficients : pair of float, default (1, 2)
        The slopes of ``z1`` and ``z2`` in the mean.
    variance : pair of float, default (-0.5, 0.2)
        Their slopes in the log-variance.
    correlation : pair of float, default (0.5, 0.6)
        The intercept of the angles, and their slope in the lag.
    missed : float, default 0.2
        The probability of missing each visit after the first.
    random_seed : int or Generator, optional
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        The columns ``subject``, ``time``, ``x``, ``z1``, the binary ``z2``, and ``y``. Both ``x``
        and ``z1 - time`` are standard normal, with a correlation of 0.5. The constant parameters
        are in ``attrs["truth"]``.

    References
    ----------
    Mamun, M. A. A. (2019). Analysis of longitudinal data and model selection. PhD thesis,
    University of Windsor, chapter 4.
    """
    rng = np.random.default_rng(random_seed)
    beta, slopes = numbers("coefficients", coefficients, 2), numbers("variance", variance, 2)
    angles = numbers("correlation", correlation, 2)
    time, attended = _schedule(subjects, missed, rng)
    x, independent = rng.normal(size=(2, *time.shape))
    z = np.stack(
        [time + x / 2 + np.sqrt(0.75) * independent, rng.integers(2, size=time.shape)], axis=-1
    )
    sd = np.exp((z @ slopes + (np.sin(np.pi * time) + x * np.cos(np.pi * time)) / 2) / 2)
    y = np.sqrt(time) + x * np.sin(2 * np.pi * time) + z @ beta + sd * _errors(time, angles, rng)
    columns = {"time": time, "x": x, "z1": z[..., 0], "z2": z[..., 1], "y": y}
    return _long_frame(attended, columns, ["z1", "z2"], beta, slopes, angles)
