"""Interrupts, and machines whose caches are shared or cannot be written."""

import os
import signal
import subprocess
import sys
from functools import partial

import pytest
from numpy.testing import assert_allclose

from bayeslong import _cache
from bayeslong.engine import newton, resample
from tests.input.examples import fitted


@pytest.fixture
def ctrl_c():
    """Python's usual handler, which a process started in the background lacks."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield partial(signal.raise_signal, signal.SIGINT)
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_a_fit_and_leaves_the_model_usable(example, data, monkeypatch, ctrl_c):
    original, steps = newton.Evaluation.__init__, []

    def interrupted(self, *args, **options):
        steps.append(None)
        if len(steps) == 2:
            ctrl_c()
        original(self, *args, **options)

    model, expected = example.model(data), fitted(example.name)
    with monkeypatch.context() as patch:
        patch.setattr(newton.Evaluation, "__init__", interrupted)
        with pytest.raises(KeyboardInterrupt):
            model.fit()
    assert len(steps) == 2
    assert_allclose(model.fit().params, expected.params)


def test_ctrl_c_stops_a_bootstrap(example, monkeypatch, ctrl_c):
    original, replicates = resample.Replicate.__init__, []

    def interrupted(self, *args, **options):
        replicates.append(None)
        if len(replicates) == 2:
            ctrl_c()
        original(self, *args, **options)

    monkeypatch.setattr(resample.Replicate, "__init__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fitted(example.name).conf_int(method="bootstrap", replicates=50, progressbar=False)
    assert len(replicates) == 2


def test_a_home_folder_that_cannot_be_written_breaks_nothing(tmp_path):
    (tmp_path / "file").touch()  # no one, not even root, can make a folder inside a file
    script = """
import bayeslong as bl
fit = bl.GLM("y ~ 1", {"y": [3, 5, 4, 4] * 9}, family="poisson").fit()
print(round(fit.predict().iloc[0], 6), len(fit.model.pymc_model.observed_RVs))
"""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("PYTENSOR", "XDG", "NUMBA"))}
    folders = {"HOME": str(tmp_path / "file" / "home"), "TMPDIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", script], env=kept | folders, capture_output=True, text=True
    )
    assert done.stdout.split() == ["4.0", "1"], done.stderr
    assert not list(tmp_path.glob("bayeslong-*"))


def test_another_process_renewing_arviz_s_daily_stamp_breaks_nothing(tmp_path):
    script = """
import os
import bayeslong as bl

def second_to_rename(source, target, rename=os.replace):
    if "daily_warning" in str(source):
        rename(source, target)  # as the other process does, a moment sooner
    rename(source, target)

os.replace = second_to_rename
print(len(bl.GLM("y ~ 1", {"y": [3, 5, 4, 4]}, family="poisson").pymc_model.observed_RVs))
"""
    fresh = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=fresh, capture_output=True, text=True)
    assert done.stdout.split() == ["1"], done.stderr


def test_a_shared_cache_is_left_alone_when_part_of_it_is_another_users(tmp_path, monkeypatch):
    theirs = tmp_path / "compiledir_Linux"
    theirs.mkdir()
    monkeypatch.setenv("PYTENSOR_FLAGS", f"floatX=float64,base_compiledir={tmp_path}")
    assert _cache._compile_cache_is_writable()
    monkeypatch.setattr(os, "access", lambda path, mode: path != theirs)
    assert not _cache._compile_cache_is_writable()
