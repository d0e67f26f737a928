"""Looking rows up by their cells gives the matrix that formulaic builds row by row."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import bayeslong as bl


def table(seed, levels=("u", "v", "w")):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.normal(size=240),
            "x": rng.normal(size=240),
            "z": rng.normal(size=240),
            "a": pd.Categorical(rng.choice(levels, 240), levels),
            "b": rng.choice(["p", "q"], 240),
            "k": rng.choice([2, 10, 1], 240),
        }
    )


@pytest.mark.parametrize(
    "terms",
    [
        "a",
        "0 + a + b",
        "a * b",
        "b * a",
        "a:b",
        "0 + a:b",
        "x:a",
        "a:x + x",
        "a / x + z",
        "a + a:b:x:z",
        "(a + b + C(k))**3 + x",
        "C(k) * x + C(a, Sum)",
    ],
)
@pytest.mark.parametrize("levels", [("u", "v", "w"), ("w", "u", "v"), (1, 2, 3), (1.0, 2.0, 3.5)])
def test_the_matrix_is_formulaics(terms, levels):
    for seed in (0, 1):  # the second finds the cells' columns known already
        frame = table(seed, levels)
        expected = formulaic.model_matrix(terms, frame)
        least_squares = np.linalg.lstsq(expected.to_numpy(float), frame["y"], rcond=None)[0]
        fit = bl.GLM(f"y ~ {terms}", frame).fit()
        np.testing.assert_allclose(fit.params[list(expected.columns)], least_squares, atol=1e-7)
        some = frame.iloc[[5, 3]]
        np.testing.assert_allclose(
            fit.predict(some), expected.iloc[[5, 3]] @ least_squares, atol=1e-7
        )
