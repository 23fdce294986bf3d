import io
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import pcrobust as pr

from support import assert_close

RANGE = {"k": (1, 2)}


def test_no_point_is_evaluated_twice():
    calls = []

    def model(k):
        calls.append(k)
        return np.sin(k), 1

    with ThreadPoolExecutor(2) as executor:
        plant = pr.Plant.from_function(model, RANGE, dt=1, executor=executor)
        first = pr.lqr(plant, 1, 1)
    assert pr.lqr(plant, 2, 1).cost > first.cost > first.lower_bound
    assert len(calls) == len(set(calls))


def test_a_dask_cluster_gives_the_serial_result():
    def model(k):
        return np.sin(k), 1

    def broken(k):
        return (np.nan if k == 2 else k), 1

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        plant = pr.Plant.from_function(model, RANGE, dt=1, executor=client.get_executor())
        K = pr.lqr(plant, 1, 1).K
        counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
        with pytest.raises(pr.InputError, match="at k = 2: A must be finite"):
            pr.Plant.from_function(broken, RANGE, dt=1, executor=client.get_executor())
    assert sum(counts.values()) > 50
    assert_close(K, pr.lqr(pr.Plant.from_function(model, RANGE, dt=1), 1, 1).K, 1e-9)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_slow_model_shows_progress_only_on_a_terminal(monkeypatch, is_terminal):
    def model(k):
        time.sleep(0.03)
        return k, 1

    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    pr.Plant.from_function(model, RANGE, dt=1)
    assert ("evaluating the model" in stream.getvalue()) == is_terminal
