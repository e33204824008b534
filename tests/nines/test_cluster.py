"""Real Dask on loopback: the same results, and a clear error whichever part of it dies."""

import itertools
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import dask
import pytest
from distributed import Client

from nines import InputError, SolverError, make_plan, open_workers, save_network
from nines_protos.v1.operator_pb2 import SetDemandsRequest
from tests import tasks
from tests.controller.rig import Controller, free_port
from tests.tasks import NETWORK, outcome

pytestmark = pytest.mark.slow

NO_WORKER = "it has had no worker for 1 s"
NO_SCHEDULER = "its scheduler has stopped, restarted or does not answer"
DYING = """
import os, nines.routing.tunnels
def _tunnels_by_class(*_): os._exit(1)
nines.routing.tunnels._tunnels_by_class = _tunnels_by_class
"""


class Cluster(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder, port, self._workers = folder, free_port(), []
        self.address = f"tcp://127.0.0.1:{port}"
        self.scheduler = self._start("scheduler", "--port", str(port))
        self.client = self.enter_context(Client(self.address, timeout=120, set_as_default=False))

    def _start(self, *line):
        line += ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        settings = {
            "PYTHONPATH": str(Path(__file__).parents[2]),
            "OPENBLAS_NUM_THREADS": "2",
            "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "1",
            "DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT": "None",
            "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
        }
        process = subprocess.Popen(
            [Path(sys.executable).with_name("dask"), *line],
            cwd=self._folder,
            env=os.environ | settings,
            stderr=subprocess.DEVNULL,
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def new_workers(self, count, *options):
        """In place of any that are there."""
        for worker in self._workers:
            worker.kill()
        wait_until(lambda: not self.client.nthreads())
        line = "worker", self.address, "--no-nanny", "--nthreads", "1", *options
        self._workers = [self._start(*line) for _ in range(count)]
        self.client.wait_for_workers(count, timeout=120)
        return self._workers

    def tasks_so_far(self):
        return self.client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    def errors_of_command(self, meanwhile, *options):
        """What a failing ``nines plan`` prints. ``meanwhile`` is called once it has sent work."""
        before, nines = self.tasks_so_far(), Path(sys.executable).with_name("nines")
        line = [nines, "plan", "example:wan12", "--scheduler", self.address, *options]
        command = self.enter_context(subprocess.Popen(line, stderr=subprocess.PIPE, text=True))
        self.callback(command.kill)
        if meanwhile:
            wait_until(lambda: self.tasks_so_far() > before or command.poll() is not None)
            meanwhile()
        _, errors = command.communicate(timeout=120)
        assert command.returncode == 1, errors
        return errors.removeprefix(f"error: the Dask cluster at {self.address} failed: ")


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("dask")) as started:
        yield started


@pytest.fixture(autouse=True)
def short_wait_for_workers(monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT", "1s")
    with dask.config.set({"distributed.scheduler.no-workers-timeout": "1s"}):
        yield


def signal_midway(process, number=signal.SIGKILL):
    def progress(activity, done, total):
        if activity == "Evaluating" and done == total // 8:
            process.send_signal(number)

    return progress


def test_a_cluster_that_loses_one_worker_and_then_its_last(cluster):
    first, last = cluster.new_workers(2)
    with open_workers(1, scheduler=cluster.address) as workers:
        assert set(workers.map(tasks.blas_threads, None, range(4))) == {1}
        intervals = list(workers.map(tasks.interval, 0.05, range(6)))
        assert all(one[1] <= other[0] for one, other in itertools.pairwise(intervals))
        with pytest.raises(InputError) as caught:
            list(workers.map(tasks.refuse, "no such link", range(4)))
        assert caught.value.messages == ("no such link",)

    with open_workers(scheduler=cluster.address, progress=signal_midway(first)) as workers:
        assert outcome(workers) == outcome()
    assert first.wait() == -signal.SIGKILL

    with open_workers(1, scheduler=cluster.address, progress=signal_midway(last)) as workers:
        with pytest.raises(SolverError, match=f"{cluster.address} failed: {NO_WORKER}"):
            outcome(workers)
        with pytest.raises(InputError, match=NO_WORKER):
            open_workers(scheduler=cluster.address)
        cluster.new_workers(1)
        assert list(workers.map(tasks.die_on, None, range(4))) == [0, 1, 2, 3]


def test_a_scheduler_that_falls_silent(cluster, monkeypatch):
    cluster.new_workers(1)
    stop = signal_midway(cluster.scheduler, signal.SIGSTOP)

    def progress(*report):
        stop(*report)
        if report[0] == "Evaluating" and report[1] >= report[2] // 8:
            monkeypatch.setattr("nines.workers.cluster._ANSWER_SECONDS", 1)

    try:
        with (
            open_workers(1, scheduler=cluster.address, progress=progress) as workers,
            pytest.raises(SolverError, match=NO_SCHEDULER),
        ):
            outcome(workers)
    finally:
        cluster.scheduler.send_signal(signal.SIGCONT)


def test_a_command_whose_task_kills_each_worker_that_tries_it(cluster, tmp_path):
    (tmp_path / "dying.py").write_text(DYING)
    cluster.new_workers(2, "--preload", tmp_path / "dying.py")
    cause = "one task killed every worker that tried it, perhaps for lack of memory"
    assert cluster.errors_of_command(None, "--workers", "1") == f"{cause}\n"


def test_a_command_whose_scheduler_dies(tmp_path):
    with Cluster(tmp_path) as cluster:
        (worker,) = cluster.new_workers(1)
        worker.send_signal(signal.SIGSTOP)  # So that the command cannot finish first.

        def kill():
            cluster.client.close()
            cluster.scheduler.kill()

        assert cluster.errors_of_command(kill) == f"{NO_SCHEDULER}\n"


async def test_the_controller_keeps_its_plan_when_the_last_worker_dies(cluster, tmp_path):
    (worker,) = cluster.new_workers(1)
    save_network(NETWORK, source := tmp_path / "net.yaml")
    controller = Controller(source, tmp_path / "state", "--scheduler", cluster.address)
    demand, at_start = NETWORK.flows[0].key._asdict() | {"rate": 1.0}, cluster.tasks_so_far()
    try:
        await controller.start()
        await controller.until(lambda status: not status.planning)
        before = cluster.tasks_so_far()
        assert before > at_start
        worker.send_signal(signal.SIGSTOP)
        await controller.operator.SetDemands(SetDemandsRequest(demands=[demand]))
        wait_until(lambda: cluster.tasks_so_far() > before)
        worker.kill()
        status = await controller.until(lambda status: status.error)
    finally:
        await controller.close()
    assert NO_WORKER in status.error
    assert [each.percentile_loss for each in status.classes] == [
        promise.percentile_loss for promise in make_plan(NETWORK).promises
    ]
    assert "Traceback" not in controller.log.read_text()
