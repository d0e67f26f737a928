"""Where the tests get their data."""

import os
from pathlib import Path

import pandas as pd
import pytensor
import pytest

import bayeslong as bl

_BUNDLED = Path(bl.__file__).parent / "datasets" / "data"
TEST_DATA = Path(__file__).with_name("data")


def data(name):
    """A data set from the package, tests/data, or the folder that BAYESLONG_TEST_DATA names."""
    name = name.removesuffix(".csv")
    if (_BUNDLED / f"{name}.csv").exists():
        return bl.datasets.load(name)
    if (TEST_DATA / f"{name}.csv").exists():
        return pd.read_csv(TEST_DATA / f"{name}.csv")
    folder = os.environ.get("BAYESLONG_TEST_DATA")
    if not folder:
        pytest.skip(f"{name}.csv is not in the repository, and BAYESLONG_TEST_DATA is not set")
    return pd.read_csv(Path(folder) / f"{name}.csv")


def uncompiled():
    """Have PyMC's own functions run in Python, which is quicker than compiling for a few calls."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="", traceback__limit=0)


def graph_loglike(fit):
    """The data's log-density in the model's PyMC graph, at the fit's point."""
    model = fit.model.pymc_model
    with uncompiled():
        function = model.compile_fn(
            model.datalogp, inputs=model.value_vars, on_unused_input="ignore"
        )
        return float(function(fit.point))
