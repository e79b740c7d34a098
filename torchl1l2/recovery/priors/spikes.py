"""Few entries of x are non-zero, or few are large."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from ...autodiff.replay import Recipe
from ...common.tensors import divide, norm
from ...core import sensing
from ...core.driver import Progress, run
from ...core.groups import Groups
from ...engines.choice import choose_engine
from ...operators import Dense, Operator
from ..modelling import best_model
from ..options import Options
from ..problem import Answer, Problem, bare_fit
from ..replay import SparseRecipe
from ..stages.greedy import fit_on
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

    def solve(self, problem: Problem, options: Options, progress: Progress) -> Answer:
        """For unit columns."""
        return run(problem, options.stages, bare_fit if options.fit_only else best_model, progress)

    def _estimate(self, call: Call, posed: Posed) -> tuple[Answer, Recipe | None]:
        options = call.options
        system, groups = posed.system, self.groups(posed)
        engine = choose_engine(options.engine, system)
        engine.scale(system.sensing)  # which checks A
        settings = posed.rounding, options.effort, engine, options.policy, options.noises, posed.length
        problem = Problem(system, groups, posed.noise_variance, *settings)
        if len(system) == 0:
            answer = Answer.of_fit(system.zeros(), posed.length, posed.length)
        elif call.start is None:
            answer = self.solve(problem, options, posed.progress)
        else:
            answer = _refitted(
                problem, divide(call.start.reshape(-1, system.n).abs(), system.sensing.column_scale)
            )
        recipe = None
        if posed.is_tracked:  # with copies, as the answer goes on to the caller
            recipe = SparseRecipe(answer.x.clone(), answer.method.clone(), groups, posed.rounding, options)
        return answer._replace(x=answer.x.mul_(system.sensing.column_scale).mul_(posed.length)), recipe


def _refitted(problem: Problem, sizes: Tensor) -> Answer:
    """Least squares on the support that the search for the noise has chosen."""
    task = problem.task(with_rank=False)
    fit = fit_on(problem, task, sizes - problem.rounding * norm(sizes))  # a basis leaves rounding errors
    noise = task.residual_variance(fit.energy, fit.size).sqrt()
    return Answer.of_fit(fit.signal(problem.system.n), fit.energy.sqrt(), noise)
