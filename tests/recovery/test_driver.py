"""The driver's contract, with toy problems and stages."""

from typing import NamedTuple

import pytest
import torch

from torchl1l2.core.driver import run, silent

COUNT = 40
NUMBERS = torch.arange(COUNT).unsqueeze(-1)


class Problem(NamedTuple):
    system: torch.Tensor  # each problem's number
    chunk_size: int
    starts_whole: bool = False


class Best(NamedTuple):
    number: torch.Tensor
    depth: torch.Tensor

    def concluded(self, problem):
        return self


def toy(settles, calls):
    def stage(problem, best):
        calls.append(problem.system[:, 0].tolist())
        assert best is None or best.number.equal(problem.system)
        depth = 1 + (0 * problem.system if best is None else best.depth)
        return Best(problem.system, depth), settles(problem.system)

    return stage


def negated(problem, best):
    assert best.number.equal(problem.system)
    return best._replace(depth=-best.depth)


def everything(number):
    return number >= 0


@pytest.mark.parametrize("chunk", [COUNT, 7, 2], ids=["one chunk", "chunks", "parts"])
def test_each_stage_gets_the_open_problems_once(chunk):
    rules, calls, counted = [lambda i: i % 3 == 0, lambda i: i < 0, lambda i: i % 3 == 1, everything], {}, []
    stages = [toy(rule, calls.setdefault(place, [])) for place, rule in enumerate(rules)]
    found = run(Problem(NUMBERS, chunk), stages, negated, counted.append)
    depth = torch.tensor([1, 3, 4])[NUMBERS % 3]
    assert found.number.equal(NUMBERS)
    assert found.depth.equal(-depth)
    assert sum(counted) == COUNT
    for place, given in calls.items():
        assert [number for call in given for number in call] == NUMBERS[depth > place].tolist()
        assert max(map(len, given)) <= chunk


@pytest.mark.parametrize(("starts_whole", "first_calls"), [(False, 4), (True, 1)])
def test_the_open_problems_of_several_chunks_go_on_together(starts_whole, first_calls):
    first, second = [], []
    stages = toy(lambda i: i % 10 > 0, first), toy(everything, second)
    run(Problem(NUMBERS, 10, starts_whole), stages, negated, silent)
    assert (len(first), second) == (first_calls, [[0, 10, 20, 30]])


def test_no_stage_runs_without_an_open_problem():
    calls = []
    run(Problem(NUMBERS, 10), [toy(everything, []), toy(everything, calls)], negated, silent)
    assert calls == []
