"""The registry of calibration studies, and their comparison with reference rates.

Each module of this package, outside `theses`, is an area, and lists its studies in ``CASES``::

    def analyze(data):
        fit = bl.GLM("y ~ 1", data, family="poisson").fit()
        return {"zeros": bl.gof.zero_inflation(fit)}

    CASES = [
        Case("Poisson, n = 100", bl.simulate.counts, analyze, [Level("zeros")]),
        Case("10% extra zeros", bl.simulate.counts, analyze, [Power("zeros")],
             setting={"zero_inflation": 0.1}),
    ]

A target names an outcome of the analysis, as in `bayeslong.study`.
"""

import importlib
import pkgutil
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats

import bayeslong as bl
from bayeslong.errors import InferenceWarning

#: Monte Carlo errors by which a result must miss its range to be flagged.
ERRORS = 2.0

#: The share of failed replicates that is flagged.
FAILED = 0.02


class Near(float):
    """A reference value that ours must match to within `tolerance`."""

    tolerance: float

    def __new__(cls, value: float, tolerance: float) -> "Near":
        near = super().__new__(cls, value)
        near.tolerance = tolerance
        return near


@dataclass(frozen=True)
class Target:
    """One row of the table.

    Attributes
    ----------
    reference
        The value from an independent recomputation. One that is `Near` makes the case a test; see
        ``make simulations``.
    within
        The range in which the value should lie, in place of the usual one.
    known
        Why a value outside its range is accepted, such as "warns in this setting".
    """

    name: str
    _: KW_ONLY
    reference: float | None = None
    within: tuple[float, float] | None = None
    known: str = ""

    column: ClassVar[str]
    #: Whether the value is a share of the data sets.
    is_rate: ClassVar[bool] = False

    @property
    def kind(self) -> str:
        return type(self).__name__.lower()

    @property
    def binding(self) -> Near | None:
        return self.reference if isinstance(self.reference, Near) else None

    def measure(self, summary: pd.Series, frame: pd.DataFrame) -> tuple[float, float]:
        """The value and its Monte Carlo error, from this outcome's summary or the whole study."""
        return summary.get(self.column, np.nan), summary.get(f"{self.column}_mcse", np.nan)

    def usual(self, summary: pd.Series) -> tuple[float, float]:
        """The range in which the value should lie."""
        return -np.inf, np.inf


def _rate(events: pd.Series) -> tuple[float, float]:
    rate = events.mean()
    return rate, np.sqrt(rate * (1 - rate) / max(len(events), 1))


def _estimates(frame: pd.DataFrame, name: str) -> pd.Series:
    return frame.loc[frame["name"] == name, "estimate"].dropna()


@dataclass(frozen=True)
class Rejection(Target):
    """The share of a test's p-values at or below `alpha`."""

    alpha: float = 0.05

    is_rate = True

    def measure(self, summary: pd.Series, frame: pd.DataFrame) -> tuple[float, float]:
        return _rate(frame.loc[frame["name"] == self.name, "pvalue"].dropna() <= self.alpha)


class Level(Rejection):
    """The rejection rate of a test under its null, which should be within 30% of `alpha`."""

    @property
    def kind(self) -> str:
        return "level" if self.alpha == 0.05 else f"level at {self.alpha:.0%}"

    def usual(self, summary: pd.Series) -> tuple[float, float]:
        return 0.7 * self.alpha, 1.3 * self.alpha


class Power(Rejection):
    """A rejection rate at most 5 points below the reference, or else above 6.5%."""

    def usual(self, summary: pd.Series) -> tuple[float, float]:
        return 0.065 if self.reference is None else self.reference - 0.05, 1.0


class PooledPower(Power):
    """The power of a bootstrap test, from a few refits of each data set.

    The outcome is the statistic, and those called ``"refit: k"`` are its bootstrap replicates.
    Pooled over the data sets, they give the critical value (Giacomini, Politis and White 2013).
    The Monte Carlo error includes that of the critical value.
    """

    kind = "power, pooled refits"

    def measure(self, summary: pd.Series, frame: pd.DataFrame) -> tuple[float, float]:
        null = frame.loc[frame["name"].str.startswith("refit: ", na=False), "estimate"].dropna()
        step = np.sqrt(self.alpha * (1 - self.alpha) / len(null))
        critical = null.quantile(np.clip(1 - self.alpha + np.array([-step, 0, step]), 0, 1))
        statistics = _estimates(frame, self.name)
        (high, _), (rate, error), (low, _) = (_rate(statistics > x) for x in critical)
        return rate, np.hypot(error, (high - low) / 2)


class PooledLevel(PooledPower):
    """The same rate under the null, which should be in the range of a `Level`."""

    kind = "level, pooled refits"
    usual = Level.usual


class Coverage(Target):
    """The share of 95% intervals that hold the truth."""

    column, is_rate = "coverage", True

    def usual(self, summary: pd.Series) -> tuple[float, float]:
        return 0.935, 0.965


class Covers(Coverage):
    """The same, where the outcome is whether an interval held the truth, or the share that did."""

    column, kind = "mean", "coverage"


class Bias(Target):
    """The mean error of an estimate, which should be within a quarter of its SD."""

    column = "bias"

    def usual(self, summary: pd.Series) -> tuple[float, float]:
        half_width = summary.get("sd", np.inf) / 4
        return -half_width, half_width


class Mean(Target):
    """The mean of a number, or the share of True. It is judged only if `within` is given."""

    column = "mean"


class Share(Mean):
    """The share of data sets in which the outcome is True."""

    is_rate = True


class Median(Target):
    """The median of a number, with half the range of its central ranks as the error."""

    def measure(self, summary: pd.Series, frame: pd.DataFrame) -> tuple[float, float]:
        values = _estimates(frame, self.name)
        step = 0.5 / len(values) ** 0.5
        return values.median(), (values.quantile(0.5 + step) - values.quantile(0.5 - step)) / 2


class Spread(Target):
    """The standard deviation of an estimate, with its error by the delta method."""

    kind = "SD"

    def measure(self, summary: pd.Series, frame: pd.DataFrame) -> tuple[float, float]:
        values = _estimates(frame, self.name)
        sd = values.std()
        return sd, ((values - values.mean()) ** 2).sem() / (2 * sd) if sd > 0 else 0.0


class Uniform(Target):
    """Simulation-based calibration: the p-value of a chi-square test that ranks are uniform.

    The outcome is the share of posterior draws below the value drawn from the prior.
    """

    kind = "ranks uniform, p"

    def measure(self, summary: pd.Series, frame: pd.DataFrame) -> tuple[float, float]:
        counts = np.histogram(_estimates(frame, self.name), bins=10, range=(0, 1))[0]
        return stats.chisquare(counts).pvalue, 0.0

    def usual(self, summary: pd.Series) -> tuple[float, float]:
        return 0.005, 1.0


@dataclass(frozen=True)
class Case:
    """One setting of one study. `setting` and `truth` are as in `bayeslong.study`.

    Attributes
    ----------
    replicates
        At least 1,000, or 200 where each replicate resamples.
    smoke
        The replicates that the test suite runs; 0 leaves a slow case out of it.
    """

    title: str
    generate: Any
    analyze: Callable[..., Any] | None
    targets: Sequence[Target]
    setting: Mapping[str, Any] = field(default_factory=dict)
    replicates: int = 1000
    truth: Any = None
    smoke: int = 2

    @property
    def seed(self) -> int:
        return zlib.crc32(self.title.encode())


@dataclass(frozen=True)
class Row:
    """A target beside what was measured. `flag` is empty if all is well."""

    case: Case
    target: Target
    value: float
    mcse: float
    replicates: int
    failed: int
    warned: int
    flag: str

    @property
    def alarming(self) -> bool:
        return bool(self.flag) and not self.target.known

    def markdown(self) -> str:
        target = self.target
        ours = f"{self.value:.4g}" + (f" ± {self.mcse:.2g}" if self.mcse > 0 else "")
        reference = "" if target.reference is None else f"{target.reference:g}"
        flag = f"{self.flag.lower()}: {target.known}" if self.flag and target.known else self.flag
        counts = self.replicates, self.failed, self.warned
        cells = [self.case.title, target.name, target.kind, ours, reference, *counts, flag]
        return "| " + " | ".join(str(cell).replace("|", r"\|") for cell in cells) + " |"


HEADER = (
    "| Setting | Outcome | Measure | Ours ± MCSE | Reference | Replicates | Failed "
    "| Warned | Flag |\n" + "|---" * 9 + "|"
)


def areas() -> list[str]:
    """The names of the modules that list cases."""
    names = [x.name for x in pkgutil.iter_modules([str(Path(__file__).parent)]) if not x.ispkg]
    return sorted(name for name in names if name != "harness" and not name.startswith("_"))


def cases(area: str) -> list[Case]:
    return list(importlib.import_module(f"validation.{area}").CASES)


def _row(case: Case, target: Target, table: pd.DataFrame, frame: pd.DataFrame) -> Row:
    if target.name not in table.index:
        raise KeyError(f"{case.title!r} has no outcome {target.name!r}, only {list(table.index)}.")
    summary = table.loc[target.name]
    value, mcse = target.measure(summary, frame)
    lower, upper = target.within or target.usual(summary)
    total, failed = int(summary["replicates"]), int(summary["failed"] + summary["incomplete"])
    error, binding = mcse, target.binding
    if isinstance(target, Level | Power | Coverage) and not isinstance(target, Covers):
        # The error at the nearest allowed rate, which unlike the observed one is never zero.
        nearest = np.clip(value, max(lower, 0), min(upper, 1))
        error = np.sqrt(nearest * (1 - nearest) / max(total - failed, 1))
    flags = {
        "NO VALUE": np.isnan(value),
        "LOW": value < lower - ERRORS * error,
        "HIGH": value > upper + ERRORS * error,
        "OFF": binding is not None and abs(value - binding) > binding.tolerance,
        "FAILURES": failed > FAILED * total,
    }
    flag = ", ".join(name for name, raised in flags.items() if raised)
    return Row(case, target, value, mcse, total, failed, int(summary["warned"]), flag)


def run(
    case: Case, replicates: int | None = None, n_jobs: int = 1, checkpoints: Path | None = None
) -> list[Row]:
    """Run one case, with a seed that its title fixes, and a checkpoint in the given folder."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)  # the table counts the failures
        result = bl.study(
            case.generate,
            case.analyze,
            settings=[case.setting],
            replicates=replicates or case.replicates,
            truth=case.truth,
            random_seed=case.seed,
            checkpoint=checkpoints and checkpoints / f"{case.seed:08x}.jsonl",
            n_jobs=n_jobs,
            progressbar=False,
        )
    table = result.summary().reset_index().set_index("name")
    return [_row(case, target, table, result.frame) for target in case.targets]
