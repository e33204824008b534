"""A plan's answers as plain data, from this process or from a new one."""

import pickle
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing

from nines.allocation import Allocation
from nines.model import FlowKey, Scenario, Tunnel
from nines.schemes import Plan
from nines.subprocesses import ChildProcess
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

    That has its own order of sets, and none of this one's globals.
    """
    if not work:
        return []
    answers: list[list[Answer] | str] = []
    with closing(ChildProcess(_answer_each, work)) as child:
        try:
            while len(answers) < len(work):
                answers.append(child.receive())
        except EOFError as error:
            answers += [str(error)] * (len(work) - len(answers))
    return answers


def _answer_each(work: Sequence[tuple[bytes, list[Scenario]]]) -> Iterator[list[Answer] | str]:
    with single_threaded_blas():
        for pickled, questions in work:
            try:
                yield answers_to(pickle.loads(pickled), questions)
            except Exception as error:
                yield f"{type(error).__name__}: {error}"
