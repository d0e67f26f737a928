"""Studies and bootstraps on a real cluster of two worker processes, on loopback."""

import os
import signal

import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayeslong as bl


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_bootstrap_on_the_cluster_equals_the_serial_one(client):
    fit = bl.GLM("y ~ x1", bl.simulate.regression(random_seed=1), family="poisson").fit()
    options = {"method": "bootstrap", "replicates": 40, "random_seed": 1}
    with joblib.parallel_config(backend="dask"):
        actual = fit.conf_int(n_jobs=-1, **options)
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 20
    pd.testing.assert_frame_equal(actual, fit.conf_int(**options), check_exact=True)


def test_a_study_equals_the_serial_one_when_a_worker_is_killed(client, tmp_path):
    workers = sorted(client.run(os.getpid).values())
    victim, log = workers[0], tmp_path / "calls"

    def analyze(data):
        from threadpoolctl import threadpool_info

        with log.open("a") as file:
            file.write(f"{os.getpid()}\n")
        # One of this cluster's own workers ends itself, in the middle of its third replicate.
        if os.getpid() == victim and log.read_text().split().count(str(victim)) == 3:
            os.kill(victim, signal.SIGKILL)
        fit = bl.GLM("y ~ x1", data, family="poisson").fit()
        return {
            "fit": fit,
            "threads": max(pool["num_threads"] for pool in threadpool_info()),
        }

    options = {"settings": {"n": [30, 60]}, "replicates": 20, "random_seed": 1}
    with joblib.parallel_config(backend="dask"):
        actual = bl.study(
            bl.simulate.regression, analyze, checkpoint=tmp_path / "study", n_jobs=-1, **options
        )
    calls = [int(pid) for pid in log.read_text().split()]
    assert calls.count(victim) == 3
    assert len(calls) > 40
    assert os.getpid() not in calls
    assert victim not in client.run(os.getpid).values()
    serial = bl.study(bl.simulate.regression, analyze, **options)
    pd.testing.assert_frame_equal(actual.frame, serial.frame, check_exact=True)
    assert set(actual.frame.query("name == 'threads'")["estimate"]) == {1}
