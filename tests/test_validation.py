"""The calibration studies: a slice of each, those with a reference in full, and the harness."""

import os
from pathlib import Path

import numpy as np
import pytest

from validation import harness
from validation.__main__ import main
from validation.harness import Bias, Case, Coverage, Level, Mean, Near, PooledPower, Power, Uniform


@pytest.mark.parametrize("area", harness.areas())
def test_a_slice_of_each_area_gives_every_rate(area):
    chosen = [case for case in harness.cases(area) if case.smoke]
    assert chosen
    for case in chosen:
        for row in harness.run(case, case.smoke):
            assert np.isfinite(row.value), row.markdown()


@pytest.mark.simulations
@pytest.mark.parametrize(
    ("area", "case"),
    [
        pytest.param(area, case, id=f"{area}: {case.title}")
        for area in harness.areas()
        for case in harness.cases(area)
        if any(target.binding is not None for target in case.targets)
    ],
)
def test_a_study_meets_its_reference(area, case):
    """BAYESLONG_CHECKPOINTS may name the folder of ``python -m validation --checkpoints``."""
    folder = os.environ.get("BAYESLONG_CHECKPOINTS")
    for row in harness.run(case, checkpoints=folder and Path(folder, area)):
        if (expected := row.target.binding) is not None:
            assert row.value == pytest.approx(expected, abs=expected.tolerance), row.markdown()
        assert not row.alarming, row.markdown()


def _normal(rng, shift=0.0, scale=1.0):
    from scipy.special import ndtr

    z = rng.normal(shift, scale)
    interval = {"estimate": z, "lower": z - 1.96, "upper": z + 1.96, "truth": 0.0}
    return {"z": interval | {"pvalue": 2 * ndtr(-abs(z))}, "rank": ndtr(z)}


def test_a_calibrated_test_is_not_flagged_and_a_wrong_one_is():
    targets = [Level("z"), Coverage("z"), Bias("z"), Uniform("rank"), Mean("z", within=(-0.1, 0.1))]
    assert [row.flag for row in harness.run(Case("right", _normal, None, targets))] == [""] * 5
    rows = harness.run(Case("wrong", _normal, None, targets, {"shift": 0.7}))
    assert [row.flag for row in rows] == ["HIGH", "LOW", "HIGH", "LOW", "HIGH"]


def test_levels_pooled_refits_and_tolerances():
    def statistics(rng):
        return {"z": rng.normal(1.645), "refit": dict(enumerate(rng.normal(size=9)))}

    (power,) = harness.run(Case("pooled", statistics, None, [PooledPower("z")]))
    assert power.value == pytest.approx(0.5, abs=0.04)
    targets = [Level("z", 0.5, reference=Near(0.5, 0.04)), Level("z", reference=Near(0.1, 0.02))]
    assert [row.flag for row in harness.run(Case("near", _normal, None, targets))] == ["", "OFF"]


def test_a_known_departure_is_shown_but_does_not_alarm():
    targets = [Power("z", reference=0.8), Level("z", known="warns")]
    power, level = harness.run(Case("weak", _normal, None, targets, {"scale": 0.5}))
    assert power.alarming
    assert not level.alarming
    assert level.markdown().endswith("| low: warns |")


def test_the_command_prints_a_table_and_fails_on_a_flag(monkeypatch, capsys):
    case = Case("a | b", _normal, None, [Level("z", reference=0.05)], {"shift": 3.0})
    monkeypatch.setattr(harness, "areas", lambda: ["toy"])
    monkeypatch.setattr(harness, "cases", lambda area: [case])
    assert main(["toy", "--replicates", "50"]) == 1
    assert r"| a \| b | z | level |" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(["other"])
