import time

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, Event, LocalCluster, futures_of, wait
from oracles import classes_problem, pooled_classifier
from patients import optimum, patients
from processes import free_port, wait_until

import anylag
from anylag.launch.dask_cluster import coordinator_addresses

pytestmark = pytest.mark.slow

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


@pytest.fixture
def no_stealing(client):
    """Or a free worker might fetch a busy one's partitions, and the run would go on there."""
    client.run_on_scheduler(
        lambda dask_scheduler: dask_scheduler.periodic_callbacks["stealing"].stop()
    )
    yield
    client.run_on_scheduler(
        lambda dask_scheduler: dask_scheduler.periodic_callbacks["stealing"].start()
    )


def test_a_worker_with_no_free_thread_ends_the_run_and_is_named(client, no_stealing):
    rows, labels, worker = on_workers(client, X), on_workers(client, Y), min(client.nthreads())
    wait(futures_of([rows, labels]))
    began, over = Event(client=client), Event(client=client)
    hog = client.submit(lambda: (began.set(), over.wait(120)), workers=worker, pure=False)
    try:
        assert began.wait(60)
        with pytest.raises(anylag.RunError, match=f"{worker} has had no free thread"):
            anylag.solve(rows, labels, client=client, max_seconds=1, lost_after=1)
    finally:
        over.set()
    wait_until(hog.done, "the other task")
    assert anylag.solve(rows, labels, client=client).status == "converged"


def test_a_worker_whose_thread_is_taken_just_before_its_agent_starts_is_named(client, monkeypatch):
    worker, began, over = min(client.nthreads()), Event(client=client), Event(client=client)
    hogs = []

    def take_the_thread(*_):
        hogs.append(client.submit(lambda: (began.set(), over.wait(120)), workers=worker))
        assert began.wait(60)

    monkeypatch.setattr("anylag.launch.dask_cluster.ensure_open_files", take_the_thread)
    data = on_workers(client, X), on_workers(client, Y)
    try:
        with pytest.raises(anylag.RunError, match=f"{worker} has no free thread"):
            anylag.solve(*data, client=client, max_seconds=1, lost_after=1)
    finally:
        over.set()
    wait_until(hogs[0].done, "the other task")


def test_a_backlog_of_others_tasks_ends_the_run_only_where_it_holds_the_run_up(client):
    busy, free = sorted(client.nthreads())
    began, over = Event(client=client), Event(client=client)
    first = client.submit(lambda: (began.set(), time.sleep(0.7)), workers=busy, pure=False)
    assert began.wait(60)
    hogs = [client.submit(over.wait, 120, workers=busy, priority=5, pure=False) for _ in "ab"]

    def fit(worker, seconds):
        rows = client.submit(lambda: time.sleep(seconds) or X, workers=worker, pure=False)
        labels = client.submit(np.copy, Y, workers=worker, pure=False)
        data = da.from_delayed(rows, X.shape, float), da.from_delayed(labels, Y.shape, Y.dtype)
        return anylag.solve(*data, client=client, max_seconds=1, lost_after=1)

    try:
        with pytest.raises(anylag.RunError, match=f"{busy} has had no free thread"):
            fit(busy, 0)
        assert fit(free, 2.5).status == "converged"
    finally:
        over.set()
    client.gather([first, *hogs])


def test_the_coordinators_address_can_be_given(client):
    data, taken = (on_workers(client, X), on_workers(client, Y)), client.scheduler.address
    place = {"bind": f"tcp://127.0.0.2:{free_port()}", "advertise": "tcp://127.0.0.2"}
    assert anylag.solve(*data, client=client, **place).status == "converged"
    with pytest.raises(anylag.InputError, match="in use"):
        anylag.solve(*data, client=client, bind=taken)


@pytest.mark.parametrize(
    ("scheduler", "bind", "advertise", "expected"),
    [
        ("gateway://127.0.0.1:8786/team.0a1b", None, None, ("127.0.0.1", 0, "127.0.0.1", 0)),
        ("wss://localhost/clusters/7/", None, None, ("127.0.0.1", 0, "127.0.0.1", 0)),
        ("inproc://127.0.0.9/41/1", None, None, ("127.0.0.1", 0, "127.0.0.1", 0)),
        ("tls://127.0.0.1:8786", "tcp://0.0.0.0:7000", None, ("0.0.0.0", 7000, "127.0.0.1", 0)),
        ("tcp://127.0.0.1:8786", "tcp://0.0.0.0:70", "tcp://me:80", ("0.0.0.0", 70, "me", 80)),
    ],
)
def test_a_schedulers_address_may_have_any_scheme_and_a_path(scheduler, bind, advertise, expected):
    local, public = coordinator_addresses(scheduler, bind, advertise)
    assert (local.host, local.port, public.host, public.port) == expected


def test_partitions_give_the_model_and_the_warnings_of_the_whole_frame(client):
    frame = patients(120).assign(ward=np.repeat([1, 2, 3], 40), day="2024-01-31")
    frame = frame.assign(smoker=frame.smoker.astype(str).mask(frame.index < 5, "unknown"))
    frame = frame.assign(ill=frame.ill.map({"no": "01", "yes": "02"}))
    lazy = dd.from_pandas(frame, npartitions=6).astype({"ward": "category"})
    with pytest.warns(anylag.DataWarning) as caught:
        result = anylag.solve(lazy, label="ill", client=client)
    assert result.objective == pytest.approx(optimum(frame.astype({"ward": "category"})), abs=1e-8)
    assert result.classes == ["01", "02"] and "holds dates" in result.notes[0]
    assert {str(warning.message) for warning in caught} >= set(result.notes)


def test_predictions_on_a_collection_are_lazy_and_bring_their_warnings(client):
    frame = patients().set_index(np.arange(60) * 2)
    result, lazy = anylag.solve(frame, transport="sim"), dd.from_pandas(frame, npartitions=3)
    late = result.predict(
        lazy.map_partitions(lambda part: part[part.index > 50])
    ).compute()  # the first partition is empty
    assert late.to_dict() == dict(zip(frame.index[26:], result.predict(frame[26:]), strict=True))
    np.testing.assert_allclose(
        result.predict_proba(lazy)["yes"].compute(), result.predict_proba(frame)[:, 1]
    )
    unseen = result.predict(lazy.assign(city="Oslo"))
    with pytest.warns(anylag.DataWarning, match="never saw") as caught:
        unseen.compute()
        wait_until(lambda: len(caught) >= 3, "each partition's warning")
    with pytest.raises(anylag.InputError, match="no columns named 'age'"):
        result.predict(lazy.drop(columns="age"))

    result, rows = anylag.solve(X, Y, transport="sim"), da.from_array(X, chunks=(100, 4))
    for predict in (result.predict, result.predict_proba):
        predicted = predict(rows)
        assert isinstance(predicted, da.Array) and predicted.shape == predict(X).shape
        np.testing.assert_allclose(predicted.compute(), predict(X))
