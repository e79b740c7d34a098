"""Few entries of x are non-zero, or few are large."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...autodiff.replay import Recipe
from ...common.tensors import divide, norm
from ...core import sensing
from ...core.batching import for_some, moved
from ...core.driver import Progress, run
from ...core.groups import Groups
from ...core.system import System
from ...core.units import length_of
from ...engines.choice import BANDED, choose_engine
from ...engines.host import HOST
from ...operators import Dense, Operator
from ..modelling import best_model
from ..options import Options
from ..problem import Answer, Problem, bare_fit
from ..replay import SparseRecipe
from ..stages import BAND_STAGES
from ..stages.greedy import fit_on
from .prior import Call, Given, Posed, Prior, answer_by, at_unit_length
from .settling import may_settle, settled


@dataclass(frozen=True)
class Spikes(Prior):
    nonnegative: bool

    is_complete = True

    def answer(self, call: Call) -> Answer:
        return answer_by(partial(self._estimate, call), call)

    def finds_noise(self, A: Operator) -> bool:
        return type(A) is Dense or A.shape[0] * A.shape[1] <= sensing.SMALL_OPERATOR

    def groups(self, system: System) -> Groups:
        """What counts as one entry."""
        return Groups(system.n, system.b.is_complex(), self.nonnegative)

    def solve(self, problem: Problem, options: Options, progress: Progress) -> Answer:
        """For unit columns."""
        stages = BAND_STAGES if problem.engine is BANDED else options.stages
        return run(problem, stages, bare_fit if options.fit_only else best_model, progress)

    def _estimate(self, call: Call, given: Given) -> tuple[Answer, Recipe | None]:
        options, system, groups = call.options, given.system, self.groups(given.system)
        if type(self) is Spikes and call.start is None and may_settle(system, options):
            answer = self._settled_first(call, given)
        else:
            answer = self._by_stages(call, given)
        if not given.is_tracked:
            return answer, None
        with torch.no_grad():
            x = divide(answer.x / length_of(system.b), system.sensing.column_scale)
        return answer, SparseRecipe(x, answer.method.clone(), groups, given.rounding, options)

    def _settled_first(self, call: Call, given: Given) -> Answer:
        device, hosted = given.system.b.device, given if given.system.b.is_cpu else moved(given, HOST)
        answer, is_open = settled(hosted, self.groups(given.system), call.options, call.kept is not None)
        by_stages = partial(self._by_stages, call)
        if is_open is not None and int(is_open.sum()) <= hosted.system.chunk_size():  # too few for a device
            answer, is_open = for_some(is_open, answer, by_stages, hosted), None
        answer = answer if hosted is given else moved(answer, device)
        return answer if is_open is None else for_some(is_open.to(device), answer, by_stages, given)

    def _by_stages(self, call: Call, given: Given) -> Answer:
        return at_unit_length(partial(self._of_unit_problem, call), given)[0]

    def _of_unit_problem(self, call: Call, posed: Posed) -> tuple[Answer, None]:
        options, system = call.options, posed.system
        engine = choose_engine(options.engine, system)
        scale = engine.scale(system.sensing)  # which checks A
        settings = posed.given.rounding, options.effort, engine, options.policy, options.noises, posed.length
        problem = Problem(system, self.groups(system), posed.noise_variance, *settings)
        if len(system) == 0:
            answer = Answer.of_fit(system.zeros(), posed.length, posed.length)
        elif call.start is None:
            answer = self.solve(problem, options, posed.given.progress)
        else:
            answer = _refitted(problem, divide(call.start.reshape(-1, system.n).abs(), scale))
        return answer._replace(x=answer.x.mul_(scale).mul_(posed.length)), None


def _refitted(problem: Problem, sizes: Tensor) -> Answer:
    """Least squares on the support that the search for the noise has chosen."""
    task = problem.task(with_rank=False)
    fit = fit_on(problem, task, sizes - problem.rounding * norm(sizes))  # a basis leaves rounding errors
    noise = task.residual_variance(fit.energy, fit.size).sqrt()
    return Answer.of_fit(fit.signal(problem.system.n), fit.energy.sqrt(), noise)
