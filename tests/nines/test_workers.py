"""Results are the same wherever the work runs."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from nines import Effort, evaluate, load_network, make_plan, open_workers, save_network
from nines.workers import ProcessWorkers
from tests.controller.rig import Controller, free_port

NETWORK = load_network("example:wan12").with_demands_scaled(1.3)


def outcome(workers=None):
    plan = make_plan(NETWORK, effort=Effort(workers=workers) if workers else None)
    evaluation = evaluate(plan, workers=workers)
    assert evaluation.losses.any()
    return plan.decisions(), evaluation.flows.tolist(), evaluation.losses.tolist()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A scheduler's address, and its two workers' processes."""
    dask, port = Path(sys.executable).with_name("dask"), free_port()
    local, address = ["--host", "127.0.0.1", "--no-dashboard"], f"tcp://127.0.0.1:{port}"
    scheduler = [
        dask,
        "scheduler",
        *local,
        "--port",
        str(port),
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    worker = [dask, "worker", address, *local, "--no-nanny", "--nthreads", "1"]
    worker += ["--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        folder, processes = tmp_path_factory.mktemp("dask"), []
        for line in (scheduler, worker, worker):
            process = subprocess.Popen(line, cwd=folder, stderr=subprocess.DEVNULL)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        from distributed import Client

        with Client(address, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[1:]


def test_local_processes():
    with ProcessWorkers(2, patience=0) as workers:
        assert outcome(workers) == outcome()


async def test_the_controller_plans_on_a_cluster(cluster, tmp_path):
    from distributed import Client

    save_network(NETWORK, tmp_path / "net.yaml")
    controller = Controller(tmp_path / "net.yaml", tmp_path / "state", "--scheduler", cluster[0])
    try:
        status = await (await controller.start()).status()
    finally:
        await controller.close()
    assert [k.percentile_loss for k in status.classes] == [
        p.percentile_loss for p in make_plan(NETWORK).promises
    ]
    async with Client(cluster[0], asynchronous=True) as client:
        assert await client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 0


def test_a_cluster_that_loses_a_worker_midway(cluster):
    address, (victim, _) = cluster

    def kill_midway(activity, done, total):
        if activity == "Evaluating" and done == total // 8:
            os.kill(victim.pid, signal.SIGKILL)

    with open_workers(scheduler=address, progress=kill_midway) as workers:
        assert outcome(workers) == outcome()
    assert victim.wait() == -signal.SIGKILL
