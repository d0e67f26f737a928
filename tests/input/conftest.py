import numpy as np
import pandas as pd
import pytest

from tests.input.examples import EXAMPLES, panel


@pytest.fixture(params=EXAMPLES)
def example(request):
    return EXAMPLES[request.param]


@pytest.fixture
def data():
    return panel()


@pytest.fixture
def table():
    rng = np.random.default_rng(1)
    rows = 60
    frame = pd.DataFrame(
        {
            "x": rng.uniform(1, 5, rows),
            "z": rng.normal(size=rows),
            "k": np.arange(rows) % 4,
            "arm": np.array(["p", "q", "r"])[np.arange(rows) % 3],
            "flag": rng.random(rows) < 0.5,
        }
    )
    return frame.assign(y=frame.x + np.sin(2 * frame.x) + rng.normal(size=rows))
