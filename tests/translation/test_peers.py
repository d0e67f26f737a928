"""Each bayeslong call in the tables of docs/translation.md gives what the call beside it does."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import bayeslong as bl
from tests.peers import peer_cases

PAGE = (Path(__file__).parents[2] / "docs" / "translation.md").read_text("utf-8")
ROWS = [
    (theirs.replace("\\|", "|").strip("`"), ours.replace("\\|", "|"))
    for theirs, ours in re.findall(r"^\| (.+) \| `(.+)` \|$", PAGE, re.MULTILINE)
]
R = peer_cases(__file__)
STATSMODELS = [row for row in ROWS if row[0].startswith("smf.")]
UNCOMPARED = [row for row in ROWS if row[0] not in R and row not in STATSMODELS]


@pytest.fixture(scope="module")
def run():
    """Evaluates a call of the page's, on the frames and the mixed model that peers.R makes."""
    columns = {
        "seizures": ("epilepsy", {"lbase": "x", "trt": "arm", "subject": "id", "period": "t"}),
        "ratings": ("koch", {"visit": "x", "trt": "arm", "subject": "id"}),
        "trips": ("recreation", {"trips": "y", "quality": "x", "ski": "arm"}),
    }
    frames = {key: bl.datasets.load(x).rename(columns=new) for key, (x, new) in columns.items()}
    for frame in frames.values():
        frame["arm"] = frame["arm"].map({0: "a", 1: "b"})
    seizures = frames["seizures"]
    seizures["visit"] = pd.Categorical("v" + seizures["t"].astype(str), ordered=True)
    fit = bl.GLMM("y ~ x + arm + visit + (1 | id)", seizures).fit(method="reml")
    names = {"bl": bl, "smf": smf, "fit": fit, "visits": {"subject": "id", "time": "visit"}}
    return lambda call, d="seizures", f="y ~ x": eval(call, names | {"d": frames[d], "f": f})


def numbers(result):
    """What `numbers` in peers.R takes from a result, in the same order."""
    if isinstance(result, bl.Estimates):
        return [*result.frame["estimate"], *result.frame["se"]]
    if hasattr(result, "bse"):
        return [result.params["x"], result.bse["x"]]
    return np.ravel(result.get("statistic", result))


def test_every_stored_call_of_r_is_still_on_the_page():
    assert set(R) <= {theirs for theirs, _ in ROWS}


@pytest.mark.parametrize(("theirs", "ours"), [row for row in ROWS if row[0] in R])
def test_a_call_gives_the_numbers_of_r(run, theirs, ours):
    peer = R[theirs]
    result = numbers(run(ours, peer["d"], peer["f"]))
    np.testing.assert_allclose(result, peer["numbers"], rtol=1e-3)


@pytest.mark.parametrize(("theirs", "ours"), STATSMODELS)
def test_a_call_gives_the_numbers_of_statsmodels(run, theirs, ours):
    np.testing.assert_allclose(numbers(run(ours)), numbers(run(theirs)), rtol=1e-3)


@pytest.mark.parametrize(("theirs", "ours"), UNCOMPARED)
def test_a_call_for_mmrm_or_sas_runs(run, theirs, ours):
    assert theirs.startswith("mmrm(") or theirs in PAGE.partition("## SAS")[2]
    assert np.isfinite(numbers(run(ours))).all()


@pytest.mark.parametrize(
    ("shown", "call"),
    [
        ('df="satterthwaite"', 'fit.model.fit(method="reml", {})'),
        ('df="kenward_roger_linear"', "bl.MMRM(f, d, **visits).fit({})"),
        ('fit(method="pql")', 'bl.GLMM("y ~ x + (1 | id)", d, family="poisson").{}'),
    ],
)
def test_an_option_that_the_prose_names_is_accepted(run, shown, call):
    assert f"`{shown}`" in PAGE
    assert run(call.format(shown)).converged
