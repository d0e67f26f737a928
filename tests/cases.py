"""Reference cases that are written as code, each with the values that another program gave.

A file is a JSON list. A case has an ``id``, the ``origin`` of its values, the name of its ``data``,
optional ``prepare`` statements on `data`, a ``fit`` expression, and ``checks``. The ``value`` of a
check is an expression of `fit` that must equal ``equals`` within ``atol`` plus ``rtol``.
"""

import json
import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayeslong as bl
from bayeslong.errors import BayeslongWarning
from tests.support import data

_TABLE = re.compile(r"(fit\.(?:means|slopes|contrast)\((?:(?!\.frame).)*)\.frame")


def each_case(path):
    """Run a test once for each `case` in the file at `path`."""
    cases = json.loads(path.read_text("utf-8"))
    return pytest.mark.parametrize("case", cases, ids=[case["id"] for case in cases])


def check_case(case):
    names = {"bl": bl, "np": np, "pd": pd, "data": data(case["data"])}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayeslongWarning)
        exec(case.get("prepare") or "", names)
        names["fit"] = eval(case["fit"], names)
        names["frame_of"] = cache(lambda code: eval(code, names).frame)
        for check in case["checks"]:
            # Several checks read columns of one table, which is made only once.
            code = _TABLE.sub(lambda match: f"frame_of({match[1]!r})", check["value"])
            _compare(np.ravel(eval(code, names)), check)


def _compare(actual, check):
    expected = np.ravel(check["equals"])
    assert actual.shape == expected.shape, check["value"]
    if expected.dtype.kind in "US":
        assert list(map(str, actual)) == list(expected), check["value"]
    else:
        tolerances = {key: check.get(key, 0) for key in ("rtol", "atol")}
        np.testing.assert_allclose(
            actual.astype(float), expected, **tolerances, err_msg=check["value"]
        )
