import numpy as np
import pandas as pd
import pytest

from bayeslong.design.grid import Grid
from bayeslong.design.panel import Panel
from bayeslong.errors import DataError, OptionError
from tests.support import data


def panel_of(schedules):
    sizes = [len(times) for times in schedules]
    times = np.concatenate(schedules).astype(float)
    subjects = pd.Index(range(len(sizes)), name="id")
    return Panel(np.arange(len(times)), np.r_[0, np.cumsum(sizes)], times, subjects)


def steps(schedules, spacing=None, origin=None):
    return Grid.of(panel_of(schedules), spacing, "t", origin).steps.tolist()


@pytest.mark.parametrize("unit", [1, 7, 0.1, 1 / 12, 1e-6, 365.25])
@pytest.mark.parametrize("start", [0, -3.3, 2020])
def test_steps_do_not_depend_on_units_or_origin(unit, start):
    visits = [[0, 1, 2, 3], [1, 3], [2], [0, 1, 7]]
    assert steps([start + unit * np.array(v) for v in visits]) == np.concatenate(visits).tolist()


def test_rounded_times_keep_their_grid():
    assert steps([np.round(np.arange(30) / 12, 3)] * 2) == list(range(30)) * 2


def test_a_shared_schedule_may_have_no_adjacent_visits():
    assert steps([[0, 4, 10]] * 3) == [0, 2, 5] * 3


def test_staggered_entry_counts_from_each_first_visit():
    assert steps([[0, 7, 21], [3, 10, 17]]) == [0, 1, 3, 0, 1, 2]


def test_calendar_months_are_a_grid():
    dates = pd.to_datetime(["2020-01-31", "2020-02-29", "2020-03-31", "2020-06-30"])
    days = (dates - dates[0]).days.to_numpy()
    assert steps([days, days], origin=dates[0]) == [0, 1, 2, 5] * 2


def test_spacing_gives_the_step_or_counts_visits():
    assert steps([[0, 14, 42]], 7) == steps([[0, 14, 42]], pd.Timedelta(weeks=1)) == [0, 2, 6]
    assert steps([[0, 1.37, 9]], "rank") == [0, 1, 2]


def test_one_stray_time_does_not_refine_the_grid():
    with pytest.raises(DataError, match=r"irregular: id 9 .* 2\.5.*spacing='rank'"):
        steps([[1, 2, 3, 4]] * 9 + [[1, 2.5, 3, 4]])


def test_whole_days_around_a_schedule_are_irregular():
    rng = np.random.default_rng(0)
    with pytest.raises(DataError, match="irregular"):
        steps(7 * np.arange(5) + rng.integers(-1, 2, (40, 5)))


def test_real_visit_times_are_irregular():
    frame = data("macs_cd4pct").drop_duplicates(["id", "time"])
    with pytest.raises(DataError, match="irregular"):
        steps([np.sort(times) for _, times in frame.groupby("id")["time"]])


@pytest.mark.parametrize("spacing", [None, "rank", 0.1])
def test_repeated_visits_are_refused(spacing):
    with pytest.raises(DataError, match=r"repeated: id 1 .* t = 0\.3"):
        steps([[0.1, 0.2], [0.1, 0.3, 0.1 + 0.2]], spacing)


@pytest.mark.parametrize("spacing", [0, -1, np.nan, True, "ranks"])
def test_bad_spacing(spacing):
    with pytest.raises(OptionError, match="spacing="):
        steps([[0, 1]], spacing)
