"""The replay for a signal that is sparse itself: each kind of answer, without the search that led to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff.implicit import constant, least_squares
from ..autodiff.tracked import tracked
from ..core.batching import for_some
from ..core.driver import run, silent
from ..core.groups import Groups
from ..core.system import System
from ..engines.choice import choose_engine
from .blocks import passes_messages
from .fitting import with_exact_data_fitted
from .modelling import best_model
from .modelling.lasso import fallback_lasso
from .options import Options
from .posterior import posterior_mean
from .problem import Method, Problem
from .smearing import unsmeared
from .stages import STAGES
from .stages.vamp import estimate_of


class SparseRecipe(NamedTuple):
    x: Tensor  # for unit columns, and a b of unit length
    method: Tensor
    groups: Groups
    rounding: float
    options: Options
    transform: None = None

    @property
    def channels(self) -> int:
        return self.groups.channels

    def replay(self, system: System, variance: Tensor | None, length: Tensor) -> Tensor:
        options = self.options
        engine = tracked(choose_engine(options.engine, system), options.policy.path_steps)
        settings = self.rounding, options.effort, engine, options.policy, options.noises
        problem = Problem(system, self.groups, variance, *settings)
        route = _ungrouped if self.groups.partition is None else _grouped
        return route(problem, self.x, self.method) * system.sensing.column_scale


def _ungrouped(problem: Problem, x: Tensor, method: Tensor) -> Tensor:
    routes = {Method.LEAST_SQUARES: _fit, Method.LASSO: fallback_lasso, Method.POSTERIOR_MEAN: _estimate}
    replayed = x
    for kind, route in routes.items():
        replayed = for_some(method == kind, replayed, route, problem, x)
    return replayed


def _fit(problem: Problem, x: Tensor) -> Tensor:
    return least_squares(problem.system.with_unit_columns(), x)


def _estimate(problem: Problem, _: Tensor) -> Tensor:
    finish = with_exact_data_fitted if problem.system.matrix is None else unsmeared
    return finish(problem, estimate_of(problem).estimate.x)


def _grouped(problem: Problem, x: Tensor, method: Tensor) -> Tensor:
    is_fit, is_pooled = method == Method.LEAST_SQUARES, passes_messages(problem)
    x = for_some(is_fit, x, _fit, problem, x)
    x = for_some(
        ~is_fit & is_pooled, x, lambda some: posterior_mean(some, some.system.sensing.unit)[0].x, problem
    )
    return for_some(~is_fit & ~is_pooled, x, _entry_by_entry, problem.ungrouped())


def _entry_by_entry(problem: Problem) -> Tensor:
    """Such an estimate is the answer of the ordinary stages, which run again to show how they came by it."""
    variance = None if problem.noise_variance is None else problem.noise_variance.detach()
    with torch.no_grad():
        fixed = problem._replace(system=constant(problem.system), noise_variance=variance)
        answer = run(fixed, STAGES, best_model, silent)
    return _ungrouped(problem, answer.x, answer.method)
