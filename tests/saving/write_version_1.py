"""Writes the files of format version 1 that every release must go on reading.

Run it as ``python -m tests.saving.write_version_1 [FOLDER]``. Once released, the files in
``version_1`` are never written again: a new format gets a folder of its own.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from bayeslong.engine import compat
from bayeslong.errors import BayeslongWarning
from tests.input.examples import EXAMPLES, panel

FOLDER = Path(__file__).parent / "version_1"
TERMS = "poly(x, 2) + C(arm, contr.sum) + s(years, knots=2, penalty=1)"


def rows():
    """Simulated visits, with dates, a dropped row and labels in place of row numbers."""
    data = panel(32)
    data["t"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(7 * data.t, unit="D")
    data.loc[3, "x"] = np.nan
    return data.set_axis([f"r{k}" for k in data.index])


def results():
    """Each result, with whether its file holds the data."""
    data, pm = rows(), compat.pymc()
    for name, example in EXAMPLES.items():
        yield name, example.fit(data, TERMS), True
        fit = example.fit(data)
        yield f"{name}-shared", fit, False
        yield f"{name}-posterior", fit.laplace(12, random_seed=1), True
    priors = {"arm": pm.Gamma.dist(3, 7), "Intercept": pm.StudentT.dist(4, mu=0, sigma=2)}
    terms = "bs(x, df=4) + cr(z, df=3, constraints='center') + scale(w) + I(years - years.mean())"
    yield "GLM-priors", EXAMPLES["GLM"].fit(data, f"{terms} + arm + t", priors=priors), True


def numbers(result, new, data):
    """What a loaded result must give again."""
    found = {"new": result.predict(new, interval="confidence")}
    if hasattr(result, "idata"):
        return found | {"summary": result.summary()}
    found["estimates"] = pd.concat([result.params, result.bse, result.pvalues], axis=1)
    return found | ({"residuals": result.residuals().to_frame()} if data else {})


def main(folder=FOLDER):
    folder.mkdir(exist_ok=True)
    new, expected = rows().iloc[4:8], {}
    new.to_csv(folder / "new.csv")
    warnings.simplefilter("ignore", BayeslongWarning)  # about so few draws
    for name, result, data in results():
        result.save(folder / f"{name}.bl", data=data)
        asked = new if data else new.assign(id="someone new")
        tables = numbers(result, asked, data)
        expected[name] = {key: x.head(20).to_dict("split") for key, x in tables.items()}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(x)}" for name, x in expected.items())
    (folder / "expected.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
