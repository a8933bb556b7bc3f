import json
import os
import subprocess
import sys

import pytest

import jaxuq as uq
from tests.helpers import ROOT, run_python

# Every wait here is for an event, so that the machine's speed decides nothing.
STUDY = """
import json, os, random, signal, threading, time
from collections import Counter
from pathlib import Path
import numpy as np, jaxuq as uq
from distributed import Client, LocalCluster

def solver(x):
    with open("log", "a") as log:
        log.write(f"{x[0]:.0f} {os.getpid()}\\n")
    time.sleep(0.02)
    return x.prod()

def workers():
    return [line.split()[1] for line in Path("log").read_text().split("\\n")[:-1]]

def until(condition):
    while not (value := condition()):
        time.sleep(0.005)
    return value

def kill():
    rng, tasks = random.Random(0), cluster.scheduler.tasks
    for _ in range(20):
        # A worker that has made some runs since the last kill, so no run is struck four times.
        before, least = len(workers()), rng.randrange(5, 15)
        counts = lambda: Counter(workers()[before:]).items()
        pid = until(lambda: [pid for pid, n in counts() if n >= least and pid not in kills])[0]
        until(lambda: len(model.store))
        committed = model.store.runs()[0][:, 0].tolist()
        # The scheduler reads in order: once it drops this marker, it has had all earlier releases.
        marker = client.submit(abs, 0, pure=False)
        until(lambda: marker.key in tasks)
        marker.release()
        until(lambda: marker.key not in tasks)
        time.sleep(rng.uniform(0, 0.02))
        os.kill(int(pid), signal.SIGKILL)
        kills[pid] = committed

if __name__ == "__main__":
    Path("log").touch()
    options = dict(host="127.0.0.1", dashboard_address=None, threads_per_worker=1, silence_logs=50)
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        model, kills, n = uq.BlackBox(solver, executor=client, store="a.db"), {}, 0
        (killer := threading.Thread(target=kill, daemon=True)).start()
        while killer.is_alive():
            x = np.arange(n, n + 200.0)[:, None] + [0, 0.5]
            assert (model(x) == x.prod(axis=1)).all()
            n += len(x)
        many = np.arange(2400.0).reshape(-1, 2)  # More than one message to the scheduler holds.
        assert (uq.BlackBox(np.prod, executor=client)(many) == many.prod(axis=1)).all()
        client.wait_for_workers(2)  # Dask cannot close a worker cleanly while it starts.
    print(json.dumps([n, kills]))
"""


@pytest.mark.slow
def test_twenty_killed_workers_cost_no_committed_run(tmp_path):
    (tmp_path / "study.py").write_text(STUDY)
    # On a busy machine a restart can outlast the 15 s after which Dask gives up on a worker.
    patience = {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "900s"}
    environment = os.environ | patience | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "study.py"]
    done = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    n, committed_at_kill = json.loads(done.stdout)
    assert len(committed_at_kill) == 20, done.stderr

    store = uq.RunStore(tmp_path / "a.db")
    x, y = store.runs()
    assert sorted(x[:, 0]) == list(range(n)) and len(store.table()["y"]) == n
    assert (y == x.prod(axis=1)).all()

    workers = {run: [] for run in range(n)}
    for run, pid in map(str.split, (tmp_path / "log").read_text().splitlines()):
        workers[int(run)].append(pid)
    repeated = {run: pids for run, pids in workers.items() if len(pids) > 1}
    assert repeated, "No kill struck a run."
    for run, pids in repeated.items():
        killed = [pid for pid in pids if pid in committed_at_kill]
        lost = [pid for pid in killed if run not in committed_at_kill[pid]]
        assert len(lost) >= len(pids) - 1, f"Run {run} was made again though committed."


@pytest.mark.slow
def test_an_interrupt_while_submitting_leaves_nothing_queued_on_dask():
    script = """
import time, numpy as np, jaxuq as uq
from distributed import Client

class Interrupted(Client):
    sent = 0
    def map(self, function, calls, **options):
        if self.sent:
            raise KeyboardInterrupt
        futures = super().map(function, calls, **options)
        self.sent = len(futures)
        return futures

# With no workers, whatever is not withdrawn stays queued.
with Interrupted(n_workers=0, host="127.0.0.1", dashboard_address=None) as client:
    try:
        uq.BlackBox(np.sum, executor=client)(np.zeros((2500, 2)))
    except KeyboardInterrupt as error:
        kept = error  # As a notebook does, which keeps the futures alive.
    tasks = client.cluster.scheduler.tasks
    last = client.submit(abs, 0)
    for _ in range(600):
        if list(tasks) == [last.key]:
            break
        time.sleep(0.1)
    print(client.sent > 0, len(tasks) - 1)
"""
    assert run_python(script).split() == ["True", "0"]
