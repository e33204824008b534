"""Work for pools and clusters, whose processes must be able to import it."""

import os
import time

from threadpoolctl import threadpool_info

from nines import Effort, InputError, evaluate, make_plan
from tests.networks import random_network

NETWORK = random_network(0, classes=2, load=2)


def outcome(workers=None):
    plan = make_plan(NETWORK, effort=Effort(workers=workers) if workers else None)
    evaluation = evaluate(plan, workers=workers)
    assert evaluation.losses.any()
    return plan.decisions(), evaluation.flows.tolist(), evaluation.losses.tolist()


def die_on(fatal, item):
    if item == fatal:
        os._exit(1)
    return item


def refuse(message, _):
    raise InputError(message)


def interval(seconds, _):
    started = time.monotonic()
    time.sleep(seconds)
    return started, time.monotonic()


def blas_threads(*_):
    """Of the library that numpy calls."""
    (threads,) = (k["num_threads"] for k in threadpool_info() if "scipy.libs" not in k["filepath"])
    return threads
