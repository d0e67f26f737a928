"""Files written by another process, under PyMC 6, give what their results gave before saving."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeslong as bl
from bayeslong._loading import model_classes
from tests.saving import write_readings
from tests.saving.write_samples import FOLDERS, numbers

EXPECTED = {folder: json.loads((folder / "expected.json").read_text()) for folder in FOLDERS}
FILES = [pytest.param(x, file, id=f"{x.name}-{file}") for x in FOLDERS for file in EXPECTED[x]]


def test_every_model_has_its_files():
    kinds = ("", "-shared", "-posterior")
    assert {f"{name}{kind}" for name in model_classes() for kind in kinds} < set(
        EXPECTED[FOLDERS[-1]]
    )


def test_a_file_can_name_exactly_the_exported_models():
    exported = {name: getattr(bl, name) for name in bl.__all__}
    assert model_classes() == {name: x for name, x in exported.items() if hasattr(x, "fit_class")}


@pytest.mark.filterwarnings("ignore:.*every subject counts as new", "ignore:.*overfitting pushes")
@pytest.mark.parametrize(("folder", "file"), FILES)
def test_a_file_gives_the_same_numbers(folder, file):
    result, new = bl.load(folder / f"{file}.bl"), pd.read_csv(folder / "new.csv", index_col=0)
    assert type(result.model).__name__ == file.partition("-")[0]
    assert result.model.formula in repr(result.model)
    tables = numbers(result, new, data=not file.endswith("shared"))
    for key, table in EXPECTED[folder][file].items():
        wanted = pd.DataFrame(**table)
        # Errors of predictions come from differences, which magnify another machine's rounding.
        tolerance = 1e-7 if key == "new" else 1e-10
        assert_allclose(tables[key].loc[wanted.index, wanted.columns], wanted, tolerance, 1e-12)
    if not file.endswith("posterior"):
        assert result.model.formula in repr(result.summary())


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_model_with_priors_fits_again(folder):
    fit = bl.load(folder / "GLM-priors.bl")
    assert_allclose(fit.model.fit().params, fit.params, rtol=1e-5, atol=1e-7)


@pytest.mark.filterwarnings("ignore::bayeslong.errors.BayeslongWarning")
@pytest.mark.parametrize("name", write_readings.MODELS)
def test_a_version_1_file_keeps_its_own_reading_of_the_data(name, tmp_path):
    folder, number = write_readings.FOLDER, list(write_readings.MODELS).index(name)
    expected = json.loads((folder / "expected.json").read_text())[name]
    fit = bl.load(folder / f"{number}.bl")
    fit.save(tmp_path / "again.bl")
    for result in (fit, bl.load(tmp_path / "again.bl")):
        for ours, theirs in zip(write_readings.numbers(result), expected, strict=True):
            assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7)
