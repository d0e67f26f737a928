"""One small example of each model, on one simulated panel."""

import string
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd

import bayeslong as bl


def panel(subjects=40, visits=4, seed=3):
    """Sorted visits, with a normal ``y``, a ``count`` and a binary ``event``."""
    rng = np.random.default_rng(seed)
    who = np.repeat(np.arange(subjects), visits)
    x, z, w = rng.normal(size=(3, len(who))).round(3)
    arm, years = who % 2, rng.uniform(1, 3, len(who)).round(2)
    eta = 0.4 * x + 0.5 * arm + 0.7 * rng.normal(size=subjects)[who]
    curve = 1.5 * np.sin(0.8 * z + 0.6 * w)
    return pd.DataFrame(
        {
            "id": [f"patient{k:04}" for k in who],
            "t": np.tile(np.arange(visits), subjects),
            **{"x": x, "z": z, "w": w, "arm": np.array(["p", "q"])[arm], "years": years},
            "y": (3 + eta + 0.6 * rng.normal(size=len(who))).round(6),
            "bent": (3 + eta + curve + 0.4 * rng.normal(size=len(who))).round(6),
            "count": rng.poisson(years * np.exp(0.6 * eta)),
            "event": (rng.logistic(size=len(who)) < eta).astype(int),
        }
    )


@dataclass(frozen=True)
class Example:
    """A model's class, its response, any terms that it needs, and its options."""

    name: str
    response: str
    extra: str = ""
    options: dict = field(default_factory=dict)

    def model(self, data, terms="x + arm", response=None, names=None, **options):
        """`names` gives the columns' names in `data`, where those differ from `panel`'s."""
        names = names or {}
        quoted = {name: f"`{names[name]}`" if name in names else name for name in panel(1)}
        left = response or quoted[self.response]
        formula = f"{left} ~ {terms}{string.Template(self.extra).substitute(quoted)}"
        own = {key: names.get(value, value) for key, value in self.options.items()}
        return getattr(bl, self.name)(formula, data, **own | options)

    def fit(self, data, *args, **options):
        return self.model(data, *args, **options).fit()

    @property
    def timed(self):
        return "time" in self.options

    @property
    def grouped(self):
        return "subject" in self.options or "$id" in self.extra


_VISITS = {"subject": "id", "time": "t"}
EXAMPLES = {
    example.name: example
    for example in [
        Example("JointModel", "y", "", _VISITS),
        Example("GLM", "count", "", {"family": "poisson"}),
        Example("GLMM", "count", " + (1 | $id)", {"family": "poisson"}),
        Example("SingleIndexModel", "bent", " + index($z, $w) + (1 | $id)"),
        Example("LogConcaveGLM", "y"),
        Example("GEE", "count", "", {**_VISITS, "family": "poisson", "correlation": "ar1"}),
        Example("EmpiricalLikelihood", "y", "", _VISITS),
        Example("ALR", "event", "", _VISITS),
        Example("MMRM", "y", "", {**_VISITS, "covariance": "ar1"}),
    ]
}


@cache
def fitted(name):
    """The example's fit to `panel`."""
    return EXAMPLES[name].fit(panel())
