import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from oracles import classes_problem, pooled_classifier

import anylag

X, Y = classes_problem()


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


def bytes_moved(client):
    logs = client.run(lambda dask_worker: [t["total"] for t in dask_worker.transfer_incoming_log])
    return sum(map(sum, logs.values()))


def on_workers(client, array):
    workers, parts = sorted(client.nthreads()), np.array_split(array, 4)
    futures = [
        client.submit(np.copy, p, workers=workers[i % 2], pure=False) for i, p in enumerate(parts)
    ]
    blocks = [da.from_delayed(f, p.shape, p.dtype) for f, p in zip(futures, parts, strict=True)]
    return da.concatenate(blocks)


def test_each_worker_gets_an_agent_and_no_rows_move(client):
    rows, labels = on_workers(client, X), on_workers(client, Y)
    before = bytes_moved(client)
    result = anylag.solve(rows, labels, client=client)
    assert result.status == "converged" and [agent.rows for agent in result.agents] == [120, 120]
    assert result.objective == pytest.approx(pooled_classifier(X, Y)[1], abs=1e-8)
    assert bytes_moved(client) - before < X.nbytes / 4


def test_a_frame_with_categories_and_its_label_column(client):
    frame = pd.DataFrame(X, columns=list("abcdef")).assign(town=np.repeat(list("xyz"), 80))
    result = anylag.solve(
        dd.from_pandas(frame.assign(y=Y), npartitions=6), label="y", client=client
    )
    optimum = pooled_classifier(pd.get_dummies(frame).to_numpy(float), Y)[1]
    assert result.objective == pytest.approx(optimum, abs=1e-8)


def test_bad_rows_on_a_worker_raise_and_leave_the_cluster_usable(client):
    holed = np.where(np.arange(240)[:, None] == 7, np.nan, X)
    with pytest.raises(anylag.InputError, match="missing"):
        anylag.solve(on_workers(client, holed), on_workers(client, Y), client=client)
    result = anylag.solve(
        da.from_array(X, chunks=(50, 3)), da.from_array(Y, chunks=70), client=client
    )
    assert result.objective == pytest.approx(pooled_classifier(X, Y)[1], abs=1e-8)
