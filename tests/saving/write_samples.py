"""Writes the sample files of the current format, which every later release must go on reading.

Run it once for each format, as ``python -m tests.saving.write_samples``. It refuses to write a
folder that exists, since a released format's files are never written again.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from bayeslong.engine import compat
from bayeslong.errors import BayeslongWarning
from bayeslong.storage.archive import VERSION
from tests.input.examples import EXAMPLES, panel

FOLDERS = [Path(__file__).parent / f"version_{k}" for k in range(1, VERSION + 1)]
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
    yield from _since_version_2(data)
    yield from _since_version_3(data)
    yield from _since_version_4(data)


def _since_version_2(data):
    spelt = "I(x^2) + ns(z, 2) + cut(w, c(-Inf, 0, Inf)) + relevel(arm, 'q')"
    cyclic = "s(years, bs='cc', k=5, fx=TRUE)"
    yield "GLM-spellings", EXAMPLES["GLM"].fit(data, f"{spelt} + {cyclic}"), True
    yield "GLMM-aliased", EXAMPLES["GLMM"].fit(data, "x + I(2 * x) + I(t >= '2024-03-10')"), True
    yield "GEE-factor", EXAMPLES["GEE"].fit(data.astype({"t": "category"}), "t * arm"), True
    yield "GEE-fractions", EXAMPLES["GEE"].fit(data, response="I(count / years)"), True
    yield "GLM-beta", EXAMPLES["GLM"].fit(data, response="plogis(y - 3)", family="beta"), True
    truncated = {"response": "I(count + 1)", "family": "truncated_poisson"}
    yield "GLMM-truncated", EXAMPLES["GLMM"].fit(data, **truncated), True


def _since_version_3(data):
    glm, glmm, gee, mmrm = (EXAMPLES[name] for name in ("GLM", "GLMM", "GEE", "MMRM"))
    grade = pd.cut(data.y, [-np.inf, 2.5, 3.5, np.inf], labels=["low", "middle", "high"])
    data = data.assign(grade=grade, load=data.y.clip(lower=2.5), side=-1 * (data.y < 2.5))
    ordinal = {"response": "grade", "family": "ordinal"}
    yield "GLM-ordinal", glm.fit(data, "x", nominal="~ arm", dispersion="~ z", **ordinal), True
    yield "GLMM-ordinal", glmm.fit(data, **ordinal), True
    yield "GLM-multinomial", glm.fit(data, response="grade", family="multinomial"), True
    yield "GLM-censored", glm.fit(data, response="load", family="gaussian", censored="side"), True
    yield "GLM-student", glm.fit(data, response="bent", family="student_t"), True
    yield "GLM-surface", glm.fit(data, "te(z, w)", response="bent", family="gaussian"), True
    yield "GLMM-hurdle", glmm.fit(data, hurdle="~ x + (1 | id)"), True
    linear = glmm.model(data, response="y", family="gaussian")
    yield "GLMM-kenward_roger", linear.fit(method="reml", df="kenward_roger"), True
    yield "GEE-cr2", gee.model(data, weights="years").fit(cov_type="cr2"), True
    yield "GEE-dispersion", gee.fit(data, dispersion="~ arm"), True
    yield "MMRM-groups", mmrm.fit(data, covariance="ar1", group="arm", weights="years"), True


def _since_version_4(data):
    alr, index = EXAMPLES["ALR"], EXAMPLES["SingleIndexModel"]
    missed = data.assign(x=data.x.fillna(0), event=data.event.mask(data.z > 1.3))
    yield "ALR-gaps", alr.fit(missed, gaps="sum"), True
    effects = alr.model(data, "x + (1 | id)").fit(quadrature=7)
    yield "ALR-effects", effects, True
    yield "ALR-effects-posterior", effects.laplace(12, random_seed=1), True
    zeros = data.assign(count=np.rint(data.bent**2).where(data.years < 2.5, 0))
    inflated = {"response": "count", "family": "poisson", "zero_inflation": "~ 1"}
    yield "SingleIndexModel-zeros", index.fit(zeros, **inflated), True
    yield "MMRM-advice", EXAMPLES["MMRM"].fit(data, "arm * C(t)", covariance="unstructured"), True


def _flat(table):
    """With the columns of each category named by plain text, as JSON can hold them."""
    return table.set_axis([str(name) for name in table.columns], axis=1)


def numbers(result, new, data):
    """What a loaded result must give again."""
    tables = {"new": _flat(result.predict(new, interval="confidence"))}
    if hasattr(result, "idata"):
        return tables | {"summary": result.summary()}
    tables["estimates"] = pd.concat([result.params, result.bse, result.pvalues], axis=1)
    return tables | ({"residuals": _flat(pd.DataFrame(result.residuals()))} if data else {})


def main():
    folder = FOLDERS[-1]
    folder.mkdir()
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
    main()
