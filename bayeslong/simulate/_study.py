"""Simulation studies: a generator and an analysis, repeated over a grid of settings."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, nearest, plural, show, warn
from bayeslong._options import probability, whole_number
from bayeslong._typing import Seed
from bayeslong.engine.resample import Replicate, root_seed, run_jobs
from bayeslong.errors import BayeslongWarning, EstimationError, InferenceWarning, OptionError
from bayeslong.results.fit import Fit
from bayeslong.simulate._checkpoint import Checkpoint
from bayeslong.simulate._from_fit import FitGenerator
from bayeslong.simulate._outcomes import FIELDS, outcomes
from bayeslong.simulate._report import SUMMARY, Study
from bayeslong.simulate._settings import Setting, UserFunction, grid, key, label

_COLUMNS = ("replicate", "name", *FIELDS, "warning", "error")

# A user's analysis may fail in any way, and hours of work should not end with it.
_FAILURES = (Exception,)

#: A repeated replicate matches its saved values within what an optimiser leaves undetermined.
_RTOL, _ATOL = 1e-5, 1e-9
#: The replicates that a worker runs at a time, unless each is to be saved as it finishes.
_BATCH = 25


@dataclass(frozen=True)
class _Experiment:
    """One setting. A call runs one replicate, and gives plain data that a checkpoint can hold."""

    generate: UserFunction | FitGenerator
    analyze: UserFunction | None
    setting: Setting
    truth: Mapping[str, float]
    alpha: float

    def _run(self, rng: np.random.Generator) -> tuple[Any, Mapping[str, float]]:
        if isinstance(self.generate, FitGenerator):
            names = self.generate.fit.estimate.names
            changes = {name: float(x) for name, x in self.setting.items() if name in names}
            truth = self.generate.truth(changes)
            if self.analyze is None:
                return self.generate.refit(rng, changes), truth
            data = self.generate.data(rng, changes)
        else:
            data = self.generate(self.setting, rng)
            truth = getattr(data, "attrs", {}).get("truth", {})
        return data if self.analyze is None else self.analyze(self.setting, rng, data), truth

    def __call__(self, rng: np.random.Generator) -> dict[str, Any]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BayeslongWarning)
            result, truth = self._run(rng)
            rows = outcomes(result, self.alpha)
        if not rows:
            raise EstimationError("The analysis gave no outcome.")
        for name, row in rows.items():
            keys = (name, name.partition(": ")[2])
            true_values = [source[x] for source in (self.truth, truth) for x in keys if x in source]
            if true_values:
                row.setdefault("truth", float(true_values[0]))
        library_warnings = [x for x in caught if issubclass(x.category, BayeslongWarning)]
        warning = (
            f"{library_warnings[0].category.__name__}: {library_warnings[0].message}"
            if library_warnings
            else None
        )
        return {"outcomes": rows, "warning": warning}


def _experiments(
    generate: Any, analyze: Any, settings: list[Setting], truth: Any, alpha: float
) -> list[_Experiment]:
    analysis = None if analyze is None else UserFunction.of("analyze", analyze, skip=1)
    source: UserFunction | FitGenerator
    if isinstance(generate, Fit):
        generate.warn_if_unconverged("This study")
        _ = generate.model.table  # refuses a fit that was saved without its rows
        source, accepted = FitGenerator(generate), list(generate.params.index)
        for name, value in (item for setting in settings for item in setting.items()):
            if name in accepted and not (isinstance(value, Real) and np.isfinite(float(value))):
                raise OptionError(f"The parameter {name!r} must be a number, not {show(value)}.")
    else:
        source = UserFunction.of("generate (unless it is a fit)", generate)
        accepted = list(source.names)
        if not source.takes_stream:
            raise OptionError(
                "generate must have an argument named random_seed or rng, and draw from the NumPy "
                "Generator that it is given there. Otherwise the study cannot be repeated."
            )
    functions = [x for x in (source, analysis) if isinstance(x, UserFunction)]
    accepted += analysis.names if analysis else ()
    for name in settings[0]:
        if name in (*_COLUMNS, *SUMMARY, "random_seed", "rng"):
            raise OptionError(f"The study uses the name {name!r} itself. Rename that setting.")
        if name not in accepted and not any(x.takes_any for x in functions):
            raise OptionError(
                f"Neither generate nor analyze takes the setting {show(name)}."
                f"{nearest(name, accepted)} They take {listing(dict.fromkeys(accepted), 30)}."
            )
    return [_Experiment(source, analysis, x, _truth(truth, x), alpha) for x in settings]


def _truth(truth: Any, setting: Setting) -> dict[str, float]:
    values = UserFunction.of("truth", truth)(setting, None) if callable(truth) else truth
    if values is None:
        return {}
    if not isinstance(values, Mapping | pd.Series):
        raise OptionError("truth must give a value for each outcome by name, as in {'x1': 0.5}.")
    return {str(name): float(value) for name, value in values.items()}


def _same_outcomes(saved: Replicate, repeated: Replicate) -> bool:
    if saved.error or repeated.error:
        return bool(saved.error and repeated.error)
    old, new = (
        {
            (name, field): x
            for name, row in replicate.value["outcomes"].items()
            for field, x in row.items()
        }
        for replicate in (saved, repeated)
    )
    return old.keys() == new.keys() and np.allclose(
        [*old.values()], [new[name] for name in old], rtol=_RTOL, atol=_ATOL, equal_nan=True
    )


def _verify(
    checkpoint: Checkpoint,
    experiments: list[_Experiment],
    seed: np.random.SeedSequence,
    **run_options: Any,
) -> None:
    """Run one saved replicate of each setting again, so that edited code is not resumed."""
    by_setting = [
        (experiment, checkpoint.done.get(key(experiment.setting), {})) for experiment in experiments
    ]
    earliest = [
        (experiment, min(finished.values(), key=lambda x: (x.error is not None, x.number)))
        for experiment, finished in by_setting
        if finished
    ]
    jobs = [(experiment, [first.number]) for experiment, first in earliest]
    for repeated in [x for batch in run_jobs(jobs, seed, **run_options) for x in batch]:
        experiment, first = earliest[repeated.job]
        if not _same_outcomes(first, repeated):
            raise checkpoint.refusal(
                f"holds other results than replicate {first.number} of the setting "
                f"{key(experiment.setting)} gives now. Either the generator, the analysis, truth "
                "or alpha has changed, or one of them draws random numbers without the random_seed "
                "that it is offered; verify=False resumes all the same"
            )


def _frame(labels: list[Setting], finished: list[dict[int, Replicate]], count: int) -> pd.DataFrame:
    rows = []
    for setting, replicates in zip(labels, finished, strict=True):
        for number in range(count):
            replicate, shared = replicates[number], setting | {"replicate": number}
            if replicate.error is not None:
                rows.append(shared | {"error": replicate.error})
                continue
            shared["warning"] = replicate.value["warning"]
            rows += [
                shared | {"name": name} | row for name, row in replicate.value["outcomes"].items()
            ]
    return pd.DataFrame(rows, columns=[*labels[0], *_COLUMNS]).astype(dict.fromkeys(FIELDS, float))


def study(
    generate: Callable[..., Any] | Fit,
    analyze: Callable[..., Any] | None = None,
    *,
    settings: Any = None,
    replicates: int = 1000,
    truth: Mapping[str, float] | Callable[..., Mapping[str, float]] | None = None,
    alpha: float = 0.05,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    checkpoint: str | PathLike[str] | None = None,
    verify: bool = True,
    progressbar: bool = True,
) -> Study:
    """Simulate data and analyse them many times, to learn level, power, bias and coverage.

    Parameters
    ----------
    generate : callable or Fit
        A function that returns one data set, such as a design of `bayeslong.simulate`. It must
        draw from the NumPy Generator that it receives as ``random_seed`` or ``rng``. If it is a
        fit, that fit's rows get new responses, and a setting that is named as one of its
        parameters replaces that parameter's value.
    analyze : callable, optional
        A function whose first argument is the data set. The notes list what it may return. If it
        resamples, it should take ``random_seed`` or ``rng`` too. By default a fit's own model is
        refitted, and what a generating function returns is taken as the result.
    settings : dict of lists, list of dicts, or DataFrame, optional
        The conditions to compare. A dict of lists gives every combination. Each function receives
        the settings that it has arguments for.
    replicates : int, default 1000
        The number of data sets in each setting.
    truth : dict or callable, optional
        The true value of outcomes by name, or a function of the settings that returns them. By
        default they come from the fit, or from ``data.attrs["truth"]``, which the designs fill in.
    alpha : float, default 0.05
        Tests reject at this level, and the intervals of fits have the level ``1 - alpha``.
    random_seed : int or Generator, optional
        Makes the study repeatable. A replicate has the same random stream in every setting, so its
        result depends neither on the workers nor on the other settings, and the Monte Carlo errors
        of two settings are correlated.
    n_jobs : int, default 1
        The number of worker processes; -1 uses every core. See the notes for a cluster.
    checkpoint : str or path, optional
        A file of JSON lines, to which each replicate is added as it finishes. Run the study again
        with the same path to resume it, or to add settings or replicates. Without a `random_seed`
        the file's own is used, and a file from another seed is refused.
    verify : bool, default True
        Whether, on resuming, to recompute one saved replicate of each setting and refuse the file
        if it differs. One replicate cannot reveal every edit, so delete the file when you change
        the code.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    Study
        Its ``summary()``, ``plot()``, ``frame`` and ``failures``. A replicate fails if it raises an
        exception, or returns a fit that did not converge. The study warns if any fails, and raises
        an error if all do.

    Notes
    -----
    What the analysis returns becomes named outcomes:

    - A fit gives each parameter, with its standard error, its default interval and its p-value.
    - A posterior gives each parameter, with its mean, standard deviation and central interval.
    - Means, slopes and contrasts give each of their rows, under its labels. Their intervals keep
      the level that they were computed with, whatever the study's `alpha`.
    - A test, ours or SciPy's, gives its statistic and p-value. ``fit.check()`` gives each of its
      tests.
    - A number or a boolean is an estimate, whose mean is reported.
    - A dict may give some of the fields ``estimate``, ``se``, ``lower``, ``upper``, ``statistic``,
      ``pvalue`` and ``truth``. So may a frame, with one row for each name in its index.
    - A dict of any of these gives each under its key. The parameters of a fit are then called
      ``"key: parameter"``.

    When a fit is the generator, the analysis receives the columns that the model uses, without any
    dropped rows, and with dates as days. The response must be a column, its logarithm or
    ``cbind(successes, failures)``. Put any other transformation in a column of its own.

    Each worker compiles once and uses one thread for linear algebra, and a bootstrap inside a
    worker runs serially. Use processes and not threads, whose warnings Python does not keep apart.
    Inside ``joblib.parallel_config(backend="dask")``, ``n_jobs=-1`` uses a whole Dask cluster. Its
    workers need bayeslong installed and one thread each. The work of a lost worker is done again.

    References
    ----------
    Morris, T. P., White, I. R. and Crowther, M. J. (2019). Using simulation studies to evaluate
    statistical methods. Statistics in Medicine, 38, 2074-2102.

    Examples
    --------
    >>> result = bl.study(
    ...     bl.simulate.regression,
    ...     lambda data: bl.GLM("y ~ x1", data, family="poisson").fit(),
    ...     replicates=20,
    ...     random_seed=1,
    ...     progressbar=False,
    ... )
    >>> result.summary().loc["x1", ["truth", "mean"]].round(1).tolist()
    [-1.0, -1.0]
    """
    count, setting_grid = whole_number("replicates", replicates), grid(settings)
    experiments = _experiments(generate, analyze, setting_grid, truth, probability("alpha", alpha))
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    seed = root_seed(saved.seed if saved and random_seed is None else random_seed)
    run_options: dict[str, Any] = {
        "n_jobs": n_jobs,
        "progressbar": progressbar,
        "failures": _FAILURES,
    }
    keys = [key(setting) for setting in setting_grid]
    finished = [dict(saved.done.get(name, {})) if saved else {} for name in keys]
    if saved:
        saved.begin(seed)
        if verify:
            _verify(saved, experiments, seed, label="Checking the checkpoint", **run_options)
    jobs = [
        (experiment, [number for number in range(count) if number not in replicates])
        for experiment, replicates in zip(experiments, finished, strict=True)
    ]
    with closing(
        run_jobs(jobs, seed, label="Study", batch=1 if saved else _BATCH, **run_options)
    ) as batches:
        for batch in batches:
            finished[batch[0].job] |= {replicate.number: replicate for replicate in batch}
            if saved:
                saved.add(keys[batch[0].job], batch)
    labels = [{name: label(setting[name]) for name in setting_grid[0]} for setting in setting_grid]
    result = Study(_frame(labels, finished, count), pd.DataFrame(labels), count, alpha)
    if len(errors := result.failures["error"]):
        message = (
            f"{len(errors):,} of {plural(count * len(setting_grid), 'replicate')} failed. "
            f"The commonest cause: {errors.value_counts().index[0]}"
        )
        if len(errors) == count * len(setting_grid):
            raise EstimationError(message)
        warn(f"{message} See the study's failures.", InferenceWarning)
    return result
