"""A transition model's probabilities, worked out from its named coefficients one path at a time."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import special

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)


def panel(seed, states=3, absorbing=None, subjects=60, visits=5, missed=0.0, sd=0.0):
    """Series with a changing `x` and a constant `arm`, whose inner states may be `missed`."""
    rng, shape = np.random.default_rng(seed), (subjects, visits)
    x, arm = rng.normal(size=shape), np.arange(subjects) % 2
    effect, y = sd * rng.normal(size=subjects), rng.integers(2, size=shape).astype(float)
    for t in range(1, visits):
        latent = 0.5 * (x[:, t] + arm + y[:, t - 1]) + effect + rng.logistic(size=subjects)
        drawn = np.searchsorted([0.3, 2.5][: states - 1], latent)
        y[:, t] = np.where(y[:, t - 1] == absorbing, y[:, t - 1], drawn)
    y[:, 1:-1][rng.random((subjects, visits - 2)) < missed] = np.nan
    subject, visit = np.indices(shape).reshape(2, -1)
    columns = {"subject": subject, "visit": visit, "x": x.ravel(), "arm": arm[subject]}
    return pd.DataFrame(columns | {"y": pd.array(y.ravel(), "Int64")})


def _history(model, past):
    if model.history_type == "sum":
        return {"history": sum(2 * y - 1 for y in past)}
    if model.history_type == "each":
        return {f"history[visit{k + 1}]": 2 * y - 1 for k, y in enumerate(past)}
    lags = range(1, min(len(past), model.options["lags"]) + 1)
    return {f"lag{lag}[T.{past[-lag]}]": 1 for lag in lags}


def step(model, params, past, row, effects):
    """The probability of each state after the states `past`, shaped (states, effects)."""
    states, absorbing = model.states, model.options["absorbing"]
    if past and past[-1] in absorbing:
        return np.outer(np.equal(states, past[-1]), np.ones(len(effects)))
    early = model.history_type == "lags" and len(past) < max(model.options["lags"], 1)
    tier = f"visit{len(past) + 1}" * early
    columns = {"Intercept": 1, **row, **_history(model, past)}

    def eta(suffix=""):
        names = {f"{tier}{'~' * early}{name}{suffix}": x for name, x in columns.items()}
        return effects + sum(params.get(name, 0.0) * x for name, x in names.items())

    if model.logit == "ordinal":
        cuts = [params[f"cut~{k}|{k + 1}" + f"[{tier}]" * early] for k in states[:-1]]
        return np.diff(special.expit(np.c_[[-np.inf, *cuts, np.inf]] - eta()), axis=0)
    others = [eta(f"[{k}]" * (len(states) > 2)) for k in states[1:]]
    return special.softmax([0 * effects, *others], axis=0)


def likelihood(model, params, states, rows):
    """Of one subject's `states`, summed over each that is None and integrated over any effect."""
    sd = params.get("sd~subject|Intercept")
    effects, weights = (np.zeros(1), np.ones(1)) if sd is None else (sd * NODES, WEIGHTS)
    total = 0.0
    for path in product(*(model.states if y is None else [y] for y in states)):
        steps = [
            step(model, params, path[:t], rows[t], effects)[path[t]]
            for t in range(model.first_modelled_visit, len(path))
        ]
        total += np.prod([weights / weights.sum(), *steps], axis=0).sum()
    return total


def series(frame):
    """Each subject's labels, states and covariates."""
    for _, rows in frame.sort_values(["subject", "visit"]).groupby("subject"):
        states = [None if pd.isna(y) else int(y) for y in rows["y"]]
        yield rows.index, states, rows[["x", "arm", "visit"]].to_dict("records")


def loglike(model, params, frame):
    params = dict(params)
    return sum(np.log(likelihood(model, params, *own)) for _, *own in series(frame))


def predictions(fit, frame):
    """The probability of each state at each modelled visit, given those seen before it."""
    model, params, table = fit.model, dict(fit.params), {}
    for labels, states, rows in series(frame):
        for t in range(model.first_modelled_visit, len(states)):
            joint = [likelihood(model, params, [*states[:t], y], rows) for y in model.states]
            table[labels[t]] = np.divide(joint, sum(joint))
    return pd.DataFrame.from_dict(table, "index")


def futures(fit, frame, steps):
    """Each subject's probability of every run of `steps` states, at its last covariates."""
    model, params, table = fit.model, dict(fit.params), []
    paths = list(product(model.states, repeat=steps))
    for _, states, rows in series(frame):
        rows = rows + rows[-1:] * steps
        joint = [likelihood(model, params, [*states, *path], rows) for path in paths]
        table.append(np.divide(joint, sum(joint)))
    return np.reshape(table, (-1, *[len(model.states)] * steps))
