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

from bayeslong._checks import listing, nearest, plural, probability, show, warn, whole_number
from bayeslong._typing import Seed
from bayeslong.engine.resample import Replicate, root_seed, run_jobs
from bayeslong.errors import BayeslongWarning, EstimationError, InferenceWarning, OptionError
from bayeslong.results.fit import Fit
from bayeslong.simulate._checkpoint import Checkpoint
from bayeslong.simulate._from_fit import Fitted
from bayeslong.simulate._outcomes import FIELDS, outcomes
from bayeslong.simulate._report import SUMMARY, Study
from bayeslong.simulate._settings import Caller, Setting, grid, key, label

_COLUMNS = ("replicate", "name", *FIELDS, "warning", "error")

# A user's analysis may fail in any way, and hours of work should not end with it.
_FAILURES = (Exception,)


@dataclass(frozen=True)
class _Trial:
    """One replicate of one setting. Its value is plain data, fit for a checkpoint."""

    generate: Caller | Fitted
    analyze: Caller | None
    setting: Setting
    truth: Mapping[str, float]
    alpha: float

    def _run(self, rng: np.random.Generator) -> tuple[Any, Mapping[str, float]]:
        if isinstance(self.generate, Fitted):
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
            found = outcomes(result, self.alpha)
        if not found:
            raise EstimationError("The analysis gave no outcome.")
        for name, row in found.items():
            keys = (name, name.partition(": ")[2])
            known = [source[x] for source in (self.truth, truth) for x in keys if x in source]
            if known:
                row.setdefault("truth", float(known[0]))
        own = [x for x in caught if issubclass(x.category, BayeslongWarning)]
        warning = f"{own[0].category.__name__}: {own[0].message}" if own else None
        return {"outcomes": found, "warning": warning}


def _trials(
    generate: Any, analyze: Any, settings: list[Setting], truth: Any, alpha: float
) -> list[_Trial]:
    analysis = None if analyze is None else Caller.of("analyze", analyze, skip=1)
    source: Caller | Fitted
    if isinstance(generate, Fit):
        generate.warn_if_unconverged("This study")
        _ = generate.model.table  # refuses a fit that was saved without its rows
        source, known = Fitted(generate), list(generate.params.index)
        for name, value in (item for setting in settings for item in setting.items()):
            if name in known and not (isinstance(value, Real) and np.isfinite(float(value))):
                raise OptionError(f"The parameter {name!r} must be a number, not {show(value)}.")
    else:
        source = Caller.of("generate (unless it is a fit)", generate)
        known = list(source.names)
        if not source.takes_stream:
            raise OptionError(
                "generate must have an argument named random_seed or rng, and draw from the NumPy "
                "Generator that it is given there. Otherwise the study cannot be repeated."
            )
    callers = [x for x in (source, analysis) if isinstance(x, Caller)]
    known += analysis.names if analysis else ()
    for name in settings[0]:
        if name in (*_COLUMNS, *SUMMARY, "random_seed", "rng"):
            raise OptionError(f"The study uses the name {name!r} itself. Rename that setting.")
        if name not in known and not any(x.takes_any for x in callers):
            raise OptionError(
                f"Neither generate nor analyze takes the setting {show(name)}."
                f"{nearest(name, known)} They take {listing(dict.fromkeys(known), 30)}."
            )
    return [_Trial(source, analysis, x, _truth(truth, x), alpha) for x in settings]


def _truth(truth: Any, setting: Setting) -> dict[str, float]:
    given = Caller.of("truth", truth)(setting, None) if callable(truth) else truth
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise OptionError("truth must give a value for each outcome by name, as in {'x1': 0.5}.")
    return {str(name): float(value) for name, value in given.items()}


def _same(saved: Replicate, again: Replicate) -> bool:
    if saved.error or again.error:
        return bool(saved.error and again.error)
    old, new = (
        {
            (name, field): x
            for name, row in one.value["outcomes"].items()
            for field, x in row.items()
        }
        for one in (saved, again)
    )
    return old.keys() == new.keys() and np.allclose(
        [*old.values()], [new[name] for name in old], rtol=1e-5, atol=1e-9, equal_nan=True
    )


def _verify(
    file: Checkpoint, trials: list[_Trial], seed: np.random.SeedSequence, **how: Any
) -> None:
    """Run one saved replicate of each setting again, so that edited code is not resumed."""
    saved = [(trial, file.done.get(key(trial.setting), {})) for trial in trials]
    firsts = [
        (trial, min(done.values(), key=lambda x: (x.error is not None, x.number)))
        for trial, done in saved
        if done
    ]
    jobs = [(trial, [first.number]) for trial, first in firsts]
    for again in [x for batch in run_jobs(jobs, seed, **how) for x in batch]:
        trial, first = firsts[again.job]
        if not _same(first, again):
            raise file.refusal(
                f"holds other results than replicate {first.number} of the setting "
                f"{key(trial.setting)} gives now. Either the generator, the analysis, truth or "
                "alpha has changed, or one of them draws random numbers without the random_seed "
                "that it is offered; verify=False resumes all the same"
            )


def _frame(labels: list[Setting], done: list[dict[int, Replicate]], count: int) -> pd.DataFrame:
    rows = []
    for setting, replicates in zip(labels, done, strict=True):
        for number in range(count):
            one, head = replicates[number], setting | {"replicate": number}
            if one.error is not None:
                rows.append(head | {"error": one.error})
                continue
            head["warning"] = one.value["warning"]
            rows += [head | {"name": name} | row for name, row in one.value["outcomes"].items()]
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
    generate
        A function that returns a data set, drawing from its argument ``random_seed`` (or ``rng``),
        such as a design of `bayeslong.simulate`. Or a fit: its rows then get new responses, and a
        setting named as one of its parameters replaces that parameter's value.
    analyze
        ``analyze(data)`` returns a fit, a posterior, a test, checks, a number, a frame or dict with
        some of ``estimate``, ``se``, ``lower``, ``upper``, ``statistic``, ``pvalue`` and ``truth``,
        or a dict of those by name. It is given ``random_seed`` if it has that argument. Without it,
        a fit's own model is refitted, and a function's value is taken as the result.
    settings
        A dict of lists, for every combination, or a list of dicts, or a frame. Each function
        receives the settings that it has arguments for.
    truth
        The true value of outcomes by name, or a function of the settings that returns them. By
        default they come from the fit, or from ``data.attrs["truth"]``, which the designs fill in.
    alpha
        Tests reject at this level, and the intervals of fits have level ``1 - alpha``.
    random_seed
        Replicate r has the same random stream in every setting, whatever the workers and the
        other settings.
    n_jobs
        Worker processes, as in joblib. Within ``joblib.parallel_config(backend="dask")``, -1 uses
        the whole cluster.
    checkpoint
        A file to which replicates are added as they finish. Run again with the same path to
        resume, or to add settings or replicates. Without a seed, the file's own is used.
    verify
        On resuming, recompute one saved replicate of each setting and refuse if it differs.

    Returns
    -------
    Study
        Its ``frame``, ``summary()``, ``failures`` and ``plot()``. A replicate that raises an
        exception, or returns a fit that did not converge, is counted as failed, with a warning.

    Examples
    --------
    >>> import bayeslong as bl
    >>> result = bl.study(
    ...     bl.simulate.regression,
    ...     lambda data: bl.GLM("y ~ x1", data, family="poisson").fit(),
    ...     settings={"n": [20, 50]}, replicates=100, random_seed=1,
    ... )
    >>> table = result.summary()
    """
    count, cells = whole_number("replicates", replicates), grid(settings)
    trials = _trials(generate, analyze, cells, truth, probability("alpha", alpha))
    file = None if checkpoint is None else Checkpoint(checkpoint)
    seed = root_seed(file.seed if file and random_seed is None else random_seed)
    how: dict[str, Any] = {"n_jobs": n_jobs, "progressbar": progressbar, "failures": _FAILURES}
    keys = [key(setting) for setting in cells]
    done = [dict(file.done.get(name, {})) if file else {} for name in keys]
    if file:
        file.begin(seed)
        if verify:
            _verify(file, trials, seed, label="Checking the checkpoint", **how)
    jobs = [
        (trial, [number for number in range(count) if number not in found])
        for trial, found in zip(trials, done, strict=True)
    ]
    with closing(run_jobs(jobs, seed, label="Study", batch=1 if file else 25, **how)) as batches:
        for batch in batches:
            done[batch[0].job] |= {replicate.number: replicate for replicate in batch}
            if file:
                file.add(keys[batch[0].job], batch)
    labels = [{name: label(setting[name]) for name in cells[0]} for setting in cells]
    result = Study(_frame(labels, done, count), pd.DataFrame(labels), count, alpha)
    if len(errors := result.failures["error"]):
        message = (
            f"{len(errors):,} of {plural(count * len(cells), 'replicate')} failed. "
            f"The commonest cause: {errors.value_counts().index[0]}"
        )
        if len(errors) == count * len(cells):
            raise EstimationError(message)
        warn(f"{message} See the study's failures.", InferenceWarning)
    return result
