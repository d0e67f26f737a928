"""Reference values, each with its origin: geepack, gee, Nadarajah (2016) or a recomputation."""

import json
from pathlib import Path

import pytest

import bayeslong as bl
from tests.support import data

CASES = {
    case["id"]: case for case in json.loads(Path(__file__).with_name("reference.json").read_text())
}
FORMULA = "y ~ lbase + trt + lage + V4 + lbase:trt"
#: For tests of a statistic's value, on data in which a few subjects weigh heavily.
UNEVEN = pytest.mark.filterwarnings("ignore:With these .* subjects the test rejects too often")


def model_of(case, kind=bl.GEE, **options):
    frame = data(case["data"])
    if "drop_rows" in case:
        frame = frame[~frame.eval(case["drop_rows"])]
    visits = {"time": case["time"]} if case["time"] else {"time": "time", "spacing": "rank"}
    given = {key: case[key] for key in ("subject", "family", "correlation")}
    return kind(case["formula"], frame.sample(frac=1, random_state=1), **visits, **given, **options)


def values(case, kind, source="values"):
    """The case's values called ``kind[name]``, by name."""
    actual = case[source].items()
    return {key[len(kind) + 1 : -1]: x for key, x in actual if key.startswith(f"{kind}[")}


def epilepsy(kind=bl.GEE, formula=FORMULA, frame=None, **options):
    frame = data("epilepsy") if frame is None else frame
    usual = {"subject": "subject", "time": "period", "family": "poisson", "correlation": "ar1"}
    return kind(formula, frame, **usual | options)
