"""Files that are damaged, foreign or hostile, and formulas that need the user's own code."""

import contextlib
import io
import json
import os
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong.design.formula import parse_formula
from bayeslong.errors import BayeslongError, BayeslongWarning, FileError, LimitError
from bayeslong.storage import archive as storage_file
from tests.input.examples import EXAMPLES, fitted


@pytest.fixture
def saved(path):
    fitted("GLM").save(path)
    return path


def rezip(path, change):
    """Rewrite the members, as a zip tool would, without mending the checksum."""
    with zipfile.ZipFile(path) as archive:
        members, comment = {x: archive.read(x) for x in archive.namelist()}, archive.comment
    change(members)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.comment = comment
        for name, body in members.items():
            archive.writestr(name, body)


def reseal(path):
    with open(path, "r+b") as file:
        file.write(storage_file._digest(file))


def forge(path, change):
    """Alter the content, and give the file a checksum that matches."""
    content, arrays = storage_file.read(path)
    change(content)
    storage_file.write(path, content, arrays)


def test_one_result_always_gives_the_same_bytes(saved):
    before = saved.read_bytes()
    bl.load(saved).save(saved)
    assert saved.read_bytes() == before


def test_a_file_cut_short_anywhere_is_refused(saved):
    whole = saved.read_bytes()
    for length in [*range(0, len(whole), 97), len(whole) - 1]:
        saved.write_bytes(whole[:length])
        with pytest.raises(FileError, match="truncated or altered"):
            bl.load(saved)


def test_a_changed_byte_anywhere_is_refused(saved):
    whole = saved.read_bytes()
    for place in [*range(0, len(whole), 13), len(whole) - 1]:
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        with pytest.raises(FileError):
            bl.load(saved)


def test_an_edited_file_is_refused(saved):
    rezip(saved, lambda x: x.update({"content.json": x["content.json"].replace(b"arm", b"leg")}))
    with pytest.raises(FileError, match=r"altered.*checksum"):
        bl.load(saved)


def test_a_newer_format_asks_for_an_upgrade(saved):
    header = json.dumps({"format": "bayeslong", "version": 99, "written_by": "9.0"})
    rezip(saved, lambda members: members.update({"header.json": header}))
    with pytest.raises(FileError, match=r"version 99.*newer.*Upgrade"):
        bl.load(saved)


def test_other_files_are_recognised(path):
    path.write_bytes(pickle.dumps([1]))
    with pytest.raises(FileError, match="not a bayeslong file"):
        bl.load(path)
    with open(path, "wb") as file:
        np.savez(file, x=[1])
    with pytest.raises(FileError, match="not a bayeslong file"):
        bl.load(path)
    with pytest.raises(FileNotFoundError):
        bl.load(path.with_name("absent.bl"))


def test_the_unpacked_size_is_limited_before_unpacking(saved, monkeypatch):
    rezip(saved, lambda members: members.update({"arrays/0.npy": bytes(2_000_000)}))
    monkeypatch.setattr(bl.limits, "FILE_BYTES", 1_000_000)
    assert saved.stat().st_size < 100_000
    with pytest.raises(LimitError, match=r"unpacked size.*FILE_BYTES"):
        bl.load(saved)
    monkeypatch.setattr(bl.limits, "FILE_BYTES", 1_000)
    with pytest.raises(LimitError, match="data=False"):
        fitted("GLM").save(saved)


@pytest.mark.parametrize("kind", ["objects", "oversized"])
def test_only_plain_arrays_of_the_stated_size_are_read(saved, kind):
    body = io.BytesIO()
    if kind == "objects":
        np.save(body, np.array([{}], dtype=object), allow_pickle=True)
    else:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(body, header)
    rezip(saved, lambda members: members.update({"arrays/0.npy": body.getvalue()}))
    reseal(saved)
    with pytest.raises(FileError, match="not a plain array"):
        bl.load(saved)


@pytest.mark.parametrize(
    "change",
    [
        lambda content: content.update(model="Path"),
        lambda content: content.pop("estimate"),
        lambda content: content["state"].update(schema={"$": "pickle", "text": ""}),
        lambda content: content["state"].update(
            priors={"x": {"distribution": "Model", "arguments": {}}}
        ),
    ],
)
def test_content_that_names_something_unknown_is_refused(saved, change):
    forge(saved, change)
    with pytest.raises(FileError):
        bl.load(saved)


PAYLOADS = [
    "open(MARK, 'w')",
    "__import__('os').mkdir(MARK)",
    "np.save(MARK, 1)",
    "I(np).save(MARK, 1)",
    "x.to_csv(MARK)",
    "x.agg('to_csv', 0, MARK)",
    "x.__class__",
    "(lambda: x.to_csv(MARK))()",
    "[np.save][0](MARK, 1)",
    "x.map(__builtins__['open'])",
    "[v for v in x]",
    'f"{x.to_csv(MARK)}"',
]


@pytest.mark.parametrize("payload", PAYLOADS)
@pytest.mark.parametrize("term", ["I({})", "offset({})", "s(x, knots={})", "s(x, by={})"])
def test_a_formula_from_a_file_runs_no_code(saved, payload, term):
    mark = saved.with_name("mark.npy")
    formula = "count ~ x + arm + " + term.format(payload.replace("MARK", repr(str(mark))))

    def change(content):
        design = content["state"]["designs"]["mean"]
        content["state"].update(formula=formula)
        content["state"]["columns"] += ["__builtins__", "np", "open"]
        design["factors"] |= {code: {} for code in parse_formula(formula, response=True).codes}
        design["smooths"] = [{}] * term.startswith("s(")
        design["expressions"] = [{}] * (term.count("s(") + term.count("by=") + term.count("offs"))

    forge(saved, change)
    with pytest.raises(FileError, match="not allowed in a saved file"):
        bl.load(saved)
    assert not mark.exists()


def test_a_python_builtin_is_not_reached_as_a_value(saved):
    def change(content):
        content["state"]["options"]["weights"] = "arm.map(eval)"
        content["state"]["response"] = [{}, {}]

    forge(saved, change)
    with pytest.raises(BayeslongError, match="'eval' is not defined"):
        bl.load(saved).model.fit()


EVALUATED = {
    "offset",
    "trials",
    "weights",
    "dispersion",
    "zero_inflation",
    "variance",
    "correlation",
}


def test_no_option_of_any_model_runs_code(name, path):
    mark = path.with_name("mark.npy")
    code = f"I(np.save({str(mark)!r}, 1))"
    options = fitted(name).model.options
    changes = [{"formula": f"{code} ~ x"}, {"formula": f"y ~ x + ({code} | id)"}]
    changes += [{"formula": f"y ~ x + (1 | {code})"}, {"formula": f"y ~ index(x, {code})"}]
    attempts = [(change, True) for change in changes]
    attempts += [({"options": options | {key: code}}, key in EVALUATED) for key in options]
    for change, evaluated in attempts:
        fitted(name).save(path)
        forge(path, lambda content, change=change: content["state"].update(change))
        # Any other option is a name, a count or a switch, on which such text may fail in any way.
        with pytest.raises(BayeslongError) if evaluated else contextlib.suppress(Exception):
            bl.load(path).model.fit()
        assert not mark.exists()


def test_ordinary_expressions_are_allowed(data, path):
    knots, cut = np.array([-0.5, 0.5]), 1.5
    terms = (
        "bs(x, knots=knots) + s(z, knots=np.linspace(-1, 1, 3), penalty=1) + C(arm, contr.sum) + "
        "np.where((years > cut) & ~arm.isin(['p']), 1, 0) + np.maximum(w - w.mean(), 0) + "
        "np.sin(np.pi * years)"
    )
    fit = bl.GLM(f"y ~ {terms}", data, weights="years / 2").fit()
    fit.save(path, data=False)
    assert bl.load(path).model.scope.own == {"knots": list(knots), "cut": cut}
    assert_allclose(bl.load(path).predict(data.head(2)), fit.predict().head(2))


def dose(values):
    return np.sqrt(np.abs(values))


@pytest.mark.parametrize(
    ("options", "functions"),
    [
        ({"terms": "dose(x)"}, [dose]),
        ({"terms": "x + offset(dose(z))"}, {"dose": dose}),
        ({"weights": "years.map(dose)"}, dose),
        ({"terms": "pd.cut(x, [-9, 0, 9])"}, {"pd.cut": pd.cut}),
        ({"terms": "np.sinc(x)"}, {"np.sinc": np.sinc}),
    ],
)
def test_the_users_own_function_must_be_passed_in(data, path, options, functions):
    fit = bl.GLM("y ~ " + options.get("terms", "x"), data, weights=options.get("weights")).fit()
    with pytest.warns(BayeslongWarning, match=r"your own function.*functions="):
        fit.save(path)
    with pytest.raises(FileError, match="Pass it in"):
        bl.load(path)
    actual = bl.load(path, functions=functions)
    assert_allclose(actual.predict(data.head(3)), fit.predict().head(3))
    assert_allclose(pickle.loads(pickle.dumps(actual)).model.fit().params, fit.params)
    with pytest.warns(BayeslongWarning, match="your own function"):
        actual.save(path)


def test_passing_one_function_of_a_module_opens_no_other(data, path):
    with pytest.warns(BayeslongWarning):
        bl.GLM("y ~ x", data, weights="pd.to_numeric(years)").fit().save(path)
    forge(path, lambda content: content["state"]["options"].update(weights="pd.isna(years)"))
    with pytest.raises(FileError, match=r"'pd\.isna', which is not allowed"):
        bl.load(path, functions={"pd.to_numeric": pd.to_numeric, "pd": pd})


def test_a_formula_that_could_never_load_is_refused_on_saving(data, path):
    with pytest.raises(FileError, match=r"'x.rank'.*Compute it in a column"):
        EXAMPLES["GLM"].fit(data, "x.rank()").save(path)
    assert not path.exists()


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_earlier_file(saved, monkeypatch, failure):
    def fail(*_):
        raise failure

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises((FileError, KeyboardInterrupt)):
        fitted("JointModel").save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_a_path_that_cannot_be_written_says_why(path):
    with pytest.raises(FileError, match="does not exist"):
        fitted("GLM").save(path / "fit.bl")
    with pytest.raises(FileError, match="is not a file"):
        fitted("GLM").save(path.parent)
