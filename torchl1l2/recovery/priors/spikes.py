"""Few entries of x are non-zero, or few are large."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...autodiff.replay import Recipe
from ...common.tensors import divide
from ...core import sensing
from ...core.groups import Groups
from ...engines.choice import choose_engine
from ...operators import Dense, Operator
from ..driver import run
from ..options import Options
from ..problem import Answer, Problem
from ..replay import Notes, SparseRecipe
from ..review import bare_fit, review
from ..stages.greedy import fit_from_largest
from .prior import Call, Posed, Prior, answer_by


@dataclass(frozen=True)
class Spikes(Prior):
    nonnegative: bool

    is_complete = True

    def answer(self, call: Call) -> Answer:
        return answer_by(partial(self._estimate, call), call)

    def finds_noise(self, A: Operator) -> bool:
        return type(A) is Dense or A.shape[0] * A.shape[1] <= sensing.SMALL_OPERATOR

    def groups(self, posed: Posed) -> Groups:
        """What counts as one entry."""
        return Groups(posed.system.n, posed.system.b.is_complex(), self.nonnegative)

    def solve(self, problem: Problem, posed: Posed, options: Options, notes: Notes | None) -> Answer:
        """For unit columns."""
        last_look = bare_fit if options.fit_only else review if notes is None else notes.review
        return run(problem, options.stages, last_look, partial(count_settled, posed, options))

    def _estimate(self, call: Call, posed: Posed) -> tuple[Answer, Recipe | None]:
        options = call.options
        system, groups, notes = posed.system, self.groups(posed), Notes() if posed.is_tracked else None
        engine = choose_engine(options.engine, system)
        engine.scale(system.sensing)  # which checks A
        settings = posed.rounding, options.effort, engine, options.policy, options.noises, posed.length
        problem = Problem(system, groups, posed.noise_variance, *settings)
        if call.start is None:
            answer = self.solve(problem, posed, options, notes)
        else:
            answer = _refitted(
                problem, divide(call.start.reshape(-1, system.n).abs(), system.sensing.column_scale)
            )
        recipe = SparseRecipe(notes.decisions(answer), groups, posed.rounding, options) if notes else None
        return answer._replace(x=answer.x.mul_(system.sensing.column_scale).mul_(posed.length)), recipe


def _refitted(problem: Problem, sizes: Tensor) -> Answer:
    """Where a few rows outweigh the rest, the stages would not find this support again from nothing."""
    task = problem.task(with_rank=False)
    fit = fit_from_largest(problem, task, sizes)
    noise, zero = task.residual_variance(fit.energy, fit.size).sqrt(), torch.zeros_like(fit.size)
    return Answer(fit.signal(problem.system.n), zero.bool(), fit.energy.sqrt(), noise, zero, zero, zero)


def count_settled(posed: Posed, options: Options, settled: Tensor) -> None:
    if options.progress:  # counting makes a GPU wait
        posed.progress(int(settled.sum()))
