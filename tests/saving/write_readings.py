"""Writes files of format version 1 whose columns or formulas later formats read in another way.

The files in ``version_1_readings`` were written by commit 8bb5d08, and must keep its numbers, even
where those rest on a misreading. Running this under any later commit would not reproduce them.
"""

import datetime as dt
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayeslong as bl
from tests.input.examples import panel

FOLDER = Path(__file__).parent / "version_1_readings"
_VISITS = {"subject": "id", "time": "visit"}
#: Each model's class, formula and options.
MODELS = {
    "two dates": ("GLM", "y ~ x * I((stop - start) / 365.25)", {}),
    "factor as time": ("GEE", "y ~ visit * arm", _VISITS),
    "factor as time, joint": ("JointModel", "y ~ visit", _VISITS),
    "float32": ("GLM", "y ~ I(dose <= 0.2) + dose", {}),
    "float32 levels": ("GLM", "y ~ C(dose)", {}),
    "bytes": ("GLM", "y ~ raw", {}),
    "clock times": ("GLM", "y ~ clock", {}),
    "ordered event": ("GLM", "sick ~ x", {"family": "binomial"}),
    "ordered states": ("ALR", "sick ~ x", {"subject": "id", "time": "t"}),
    "hyphen": ("GLM", "y ~ x + t-1", {}),
    "second argument": ("GLM", "y ~ sum(x, z)", {}),
    "transport zero": ("GLM", "y ~ log(tiny)", {}),
    "padded ids": ("GLMM", "y ~ x + (1 | padded)", {}),
    "cubic basis": ("GLM", "y ~ 0 + cr(x, df=4)", {}),
}


def rows():
    data = panel(16)
    who, days = data.index // 4, pd.Timedelta(days=1)
    return data.assign(
        start=pd.Timestamp("1960-01-01") + 97 * who * days,
        stop=pd.Timestamp("2020-01-01") + (30 * data.t + who) * days,
        visit=data.t.astype("category"),
        dose=np.array([0.1, 0.2, 0.3], "float32")[data.index % 3],
        raw=[label.encode() for label in data.arm],
        clock=[dt.time(8 + k) for k in data.t],
        sick=pd.Categorical.from_codes(data.event, ["Yes", "No"], ordered=True),
        tiny=data["count"].astype(float).replace(0, 16.0**-65),
        padded=[f"{k // 2:0{1 + k % 2 * 2}}" for k in who],
        **{"t-1": data.z},
    )


def numbers(fit):
    """What a loaded fit must give again."""
    results = [fit.params, fit.predict(), fit.predict(rows()[8:16]), fit.residuals()]
    return [np.nan_to_num(x).tolist() for x in (*results, fit.model.fit().params)]


def main():
    FOLDER.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    expected = {}
    for number, (name, (model, formula, options)) in enumerate(MODELS.items()):
        fit = getattr(bl, model)(formula, rows(), **options).fit()
        fit.save(FOLDER / f"{number}.bl")
        expected[name] = numbers(bl.load(FOLDER / f"{number}.bl"))
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(x)}" for name, x in expected.items())
    (FOLDER / "expected.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main()
