import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from tests.support import data


@pytest.fixture(scope="package")
def cars():
    return bl.LogConcaveGLM("dist ~ speed", data("cars")).fit()


@pytest.fixture(scope="package")
def ozone():
    return bl.LogConcaveGLM("Ozone ~ Temp + Wind + Solar", data("airquality")).fit()


@pytest.fixture(scope="package")
def normal():
    """Normal errors with a variance of 4, so each true coefficient is a quarter of its slope."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=4000), "arm": rng.choice(["a", "b", "c"], 4000)})
    frame["y"] = 10 + frame["x"] + 2 * (frame["arm"] == "c") + rng.normal(0, 2, 4000)
    return frame
