import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from tests.support import data


@pytest.fixture(scope="session")
def sleep():
    return bl.GLMM("Reaction ~ Days + (Days | Subject)", data("sleepstudy")).fit()


@pytest.fixture(scope="session")
def herds():
    formula = "incidence ~ C(period) + (1 | herd)"
    return bl.GLMM(formula, data("cbpp"), family="binomial", trials="size").fit()


@pytest.fixture
def frame():
    """Twelve sites of four subjects, each seen five times by one of six raters."""
    rng = np.random.default_rng(3)
    person = np.repeat(np.arange(48), 5)
    site, x, rater = person // 4, rng.normal(size=240), rng.integers(6, size=240)
    eta = 0.5 + 0.3 * x + rng.normal(0, 0.5, 12)[site] + rng.normal(0, 0.5, 6)[rater]
    eta += rng.normal(0, 0.5, 48)[person] + rng.normal(0, 0.4, 48)[person] * x
    columns = {"site": site, "subject": person % 4, "person": person, "rater": rater, "x": x}
    return pd.DataFrame(columns).assign(y=rng.normal(eta, 0.5), count=rng.poisson(np.exp(eta)))
