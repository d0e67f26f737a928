"""Reading the values that a folder's peers.R wrote, and comparing a fit with them."""

import json
from pathlib import Path

import pandas as pd
import pytest


def peer_cases(test_file):
    """The cases of the peers.json beside `test_file`, by name."""
    return json.loads(Path(test_file).with_name("peers.json").read_text())["cases"]


def assert_estimates(fit, peer, *, within):
    """Every parameter is the peer's, `within` that share of its standard error.

    An optimiser stops where the log-likelihood is flat, so its error is on that scale.
    """
    assert fit.converged
    assert sorted(fit.params.index) == sorted(peer["params"])
    distance = (fit.params - pd.Series(peer["params"])).abs() / fit.bse
    assert (distance < within).all(), distance


def assert_errors(fit, errors, *, rel):
    """The standard errors are the peer's, for the parameters for which it gives one."""
    assert errors
    assert fit.bse[list(errors)].to_dict() == pytest.approx(errors, rel=rel)
