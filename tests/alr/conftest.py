import pytest

import bayeslong as bl
from tests.support import data

KEYS = {"subject": "subject", "time": "visit"}


@pytest.fixture(scope="session")
def koch_fit():
    return bl.ALR("y ~ trt", data("koch"), **KEYS, logit="ordinal").fit()


@pytest.fixture(scope="session")
def cav_fit():
    """Two lags; everybody starts in state 1, so the lag of the second visit is aliased."""
    options = {"lags": 2, "logit": "ordinal", "absorbing": 4}
    return bl.ALR("state ~ sex + dage", data("cav"), **KEYS, **options).fit()


@pytest.fixture(scope="session")
def sim_fit():
    options = {"lags": 2, "logit": "ordinal", "absorbing": [-1]}
    return bl.ALR("y ~ V + W", data("alr_sim"), **KEYS, **options).fit()
