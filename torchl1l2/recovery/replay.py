"""The replay for a signal that is sparse itself: each kind of answer, without the search that led to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff.implicit import constant, least_squares
from ..autodiff.tracked import tracked
from ..core.batching import for_some
from ..core.groups import Groups
from ..core.system import System
from ..engines.choice import choose_engine
from .blocks import passes_messages
from .caution import cautious_lasso, core_fit
from .driver import run
from .fitting import fitted_to_exact_data
from .options import Options
from .posterior import posterior_mean
from .problem import Answer, Draft, Method, Problem
from .review import review
from .selection import nearest_alike
from .stages import STAGES
from .stages.adaptive import estimate_of, is_blurred


class Decisions(NamedTuple):
    """What the forward pass has decided. Signals are for unit columns, and a b of unit length."""

    x: Tensor
    method: Tensor
    drafted: Tensor  # x before the review
    drafted_method: Tensor
    fit: Tensor  # the best sparse fit, whether or not that is x


class Notes:
    """Stands in for the review, and notes what goes into it."""

    def __init__(self) -> None:
        self._drafts: list[tuple[Tensor, Tensor, Tensor]] = []

    def review(self, problem: Problem, draft: Draft) -> Answer:
        self._drafts.append((draft.x.clone(), draft.method, draft.fit.signal(problem.system.n)))
        return review(problem, draft)

    def decisions(self, answer: Answer) -> Decisions:
        """Copies, as the answer goes on to the caller. One that had no review is its own draft."""
        x, method = answer.x.clone(), answer.method.clone()
        drafts = map(torch.cat, zip(*self._drafts, strict=True)) if self._drafts else (x, method, x)
        return Decisions(x, method, *drafts)


class SparseRecipe(NamedTuple):
    decisions: Decisions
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
        return route(problem, self.decisions) * system.sensing.column_scale


def _ungrouped(problem: Problem, decided: Decisions) -> Tensor:
    x = decided.x
    for where, route in (
        (decided.method == Method.LEAST_SQUARES, _fit),
        (decided.method == Method.LASSO, _lasso),
        (decided.method == Method.POSTERIOR_MEAN, _reviewed_estimate),
    ):
        x = for_some(where, x, route, problem, decided)
    return x


def _fit(problem: Problem, decided: Decisions) -> Tensor:
    return least_squares(problem.system.with_unit_columns(), decided.x)


def _lasso(problem: Problem, decided: Decisions) -> Tensor:
    unit = problem.system.with_unit_columns()
    peak = unit.A.adjoint(unit.b).abs().amax(-1, keepdim=True)
    with torch.no_grad():
        strong = core_fit(_constant(problem), peak.detach()).signal(unit.n)
    return cautious_lasso(problem, least_squares(unit, strong), peak)


def _reviewed_estimate(problem: Problem, decided: Decisions) -> Tensor:
    was_fit = decided.drafted_method == Method.LEAST_SQUARES  # and was then moved onto exact data
    x = for_some(was_fit, decided.drafted, _fit, problem, decided._replace(x=decided.drafted))
    x = for_some(~was_fit, x, _estimate, problem, decided.drafted)
    is_moved = (decided.x != decided.drafted).any(-1, keepdim=True)
    return for_some(is_moved, x, _moved, problem, x, decided)


def _estimate(problem: Problem, drafted: Tensor) -> Tensor:
    x, where = estimate_of(problem).estimate.x, is_blurred(problem, problem.task(with_rank=True))
    return x if where is None else for_some(where, x, _thinned, problem, x, drafted)


def _thinned(problem: Problem, x: Tensor, drafted: Tensor) -> Tensor:
    unit = problem.system.sensing.unit
    return least_squares(System(unit, unit.A(x)), drafted)


def _moved(problem: Problem, x: Tensor, decided: Decisions) -> Tensor:
    """The review fits data that is said to be exact, and unsmears the estimate for any other."""
    is_exact = ~(torch.ones_like(decided.method, dtype=torch.bool) & problem.may_err)
    x = for_some(is_exact, x, fitted_to_exact_data, problem, x, is_exact)
    return for_some(~is_exact, x, _unsmeared, problem, x, decided.fit)


def _unsmeared(problem: Problem, x: Tensor, fit: Tensor) -> Tensor:
    unit = problem.system.with_unit_columns()
    return nearest_alike(unit.sensing, x, least_squares(unit, fit))


def _grouped(problem: Problem, decided: Decisions) -> Tensor:
    is_fit, is_pooled = decided.method == Method.LEAST_SQUARES, passes_messages(problem)
    x = for_some(is_fit, decided.x, _fit, problem, decided)
    x = for_some(
        ~is_fit & is_pooled, x, lambda some: posterior_mean(some, some.system.sensing.unit)[0].x, problem
    )
    return for_some(~is_fit & ~is_pooled, x, _entry_by_entry, problem.ungrouped())


def _entry_by_entry(problem: Problem) -> Tensor:
    """Such an estimate is the answer of the ordinary stages, which run again to show how they came by it."""
    notes = Notes()
    with torch.no_grad():
        answer = run(_constant(problem), STAGES, notes.review, lambda settled: None)
    return _ungrouped(problem, notes.decisions(answer))


def _constant(problem: Problem) -> Problem:
    variance = None if problem.noise_variance is None else problem.noise_variance.detach()
    return problem._replace(system=constant(problem.system), noise_variance=variance)
