"""A plan's answers as plain data, from this process or from a new one."""

import os
import pickle
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from nines.allocation import Allocation
from nines.model import FlowKey, Scenario, Tunnel
from nines.schemes import Plan
from nines.threads import single_threaded_blas

__all__ = ["Answer", "answer_of", "answers_elsewhere", "answers_to", "situation"]

Answer = dict[tuple[FlowKey, Tunnel], float]
"""Each flow's rate on each of its paths."""


def situation(question: Scenario) -> str:
    matrix = f", under {question.matrix}" if question.matrix else ""
    return f"with {', '.join(sorted(question.failed)) or 'no link'} down{matrix}"


def answer_of(allocation: Allocation) -> Answer:
    answer: Answer = defaultdict(float)
    for flow, path, rate in allocation.tunnels():
        answer[flow.key, tuple(path)] += rate
    return answer


def answers_to(plan: Plan, questions: Iterable[Scenario]) -> list[Answer]:
    return [answer_of(plan.respond(each.failed, matrix=each.matrix)) for each in questions]


def answers_elsewhere(work: Sequence[tuple[bytes, list[Scenario]]]) -> list[list[Answer] | str]:
    """Each pickled plan's answers in a new interpreter, or why it gives none.

    That has its own order of sets, and none of this one's globals. Unlike a worker, it does not
    import the caller's script, which therefore needs no ``__main__`` guard.
    """
    if not work:
        return []
    settings = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONHASHSEED": "random"}
    with TemporaryDirectory() as folder:
        (file := Path(folder, "work")).write_bytes(pickle.dumps(work))
        line = [sys.executable, "-c", f"from {__name__} import _serve; _serve()", str(file)]
        ended = subprocess.run(line, env=os.environ | settings, capture_output=True, check=False)
        if ended.returncode:
            return [f"the process ended with status {ended.returncode}"] * len(work)
        answers: list[list[Answer] | str] = pickle.loads(file.read_bytes())
        return answers


@single_threaded_blas()
def _serve() -> None:
    def attempt(pickled: bytes, questions: list[Scenario]) -> list[Answer] | str:
        try:
            return answers_to(pickle.loads(pickled), questions)
        except Exception as error:
            return f"{type(error).__name__}: {error}"

    file = Path(sys.argv[1])
    file.write_bytes(pickle.dumps([attempt(*each) for each in pickle.loads(file.read_bytes())]))
