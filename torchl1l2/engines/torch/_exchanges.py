"""The descents and rounds of `engines.terms` in tensor operations, for a matrix with unit columns."""

import torch
from torch import Tensor

from ...common.tensors import divide, seeded_normal, squared
from ...core.batching import choose, put, take
from ..fit import Fit
from ..terms import CLEAR_GAP, DESCENTS, EXCHANGE_MARGIN, PLANTED, REFINEMENTS, RETURNS, Terms, TermsTask
from ._tableau import Tableau

_BLOCK = 4  # steps between two looks from the host


def exchange_terms(task: TermsTask, seeds: Tensor) -> Terms:
    best, returns = _round(task, seeds, 0, 0), torch.zeros_like(task.rounds)
    for number, move in enumerate(task.moves):
        is_open = (task.rounds > number) & (returns < RETURNS)
        which = (is_open & (best.fit.weakest_gain <= CLEAR_GAP * best.next_gain)).nonzero()[:, 0]
        if len(which) == 0:
            break
        some, before = take(task, which), take(best, which)
        found = _round(some, before.fit.column, move, number)
        is_same = (found.fit.column.sort().values == before.fit.column.sort().values).all(-1, keepdim=True)
        is_better = (some.cost(found.fit) < some.cost(before.fit)) & ~is_same
        returns[which] = (returns[which] + (is_same & (move < 0))) * ~is_better
        best = put(best, which, choose(is_better, found, before))
    return best


def _round(task: TermsTask, seeds: Tensor, move: int, number: int) -> Terms:
    width = task._replace(moves=(move,)).width(seeds.shape[-1])
    table = _plant(task, seeds, width)
    if move > 0:
        _grow(task, table, width)
    elif move < 0:
        _replace(task, table, -move, number)
    if width > task.terms:  # a fresh tableau is narrower, and rid of the rounding that small pivots brought
        _prune(task, table)
        table = _plant(task, _packed(table.column)[:, : task.terms], max(1, task.terms))
    is_open = torch.ones_like(task.rounds, dtype=torch.bool)
    for _ in range(DESCENTS):
        _grow(task, table, task.terms * is_open)
        _prune(task, table)
        _exchange(task, table, is_open, task.exchanges(seeds.shape[-1] == 0))
        _prune(task, table)
        is_open = is_open & (table.size < task.terms) & (_next_gain(task, table) > task.least_gain)
        if not is_open.any():
            break
    table.refine(REFINEMENTS)
    while _prune(task, table).any():  # only refined values show which terms of an exact fit are needless
        table.refine(REFINEMENTS)
    return _as_terms(task, table)


def _packed(column: Tensor) -> Tensor:
    return column.gather(-1, (column < 0).byte().argsort(dim=-1, stable=True))


def _plant(task: TermsTask, seeds: Tensor, width: int) -> Tableau:
    """A tableau for the seeds, but for those that depend on earlier ones."""
    table = Tableau(task.fitting.system, width, task.least_pivot)
    for column in seeds.mT.unsqueeze(-1):
        table.enter(column.clamp(min=0), column >= 0, PLANTED)
    _drop_negative(task, table, torch.zeros_like(table.variance))
    return table


def _grow(task: TermsTask, table: Tableau, target: Tensor | int, allowed: Tensor | None = None) -> None:
    """Orthogonal least squares. While more than noise is left, any gain will do, as alike columns may explain
    much together and little alone.
    """
    fitting = task.fitting
    for step in range(
        DESCENTS * len(table.places) + table.n
    ):  # columns can be turned down, or push others out
        gains = table.gains(table.correlation, table.novelty, fitting.groups.nonnegative)
        gain, column = (gains if allowed is None else gains * allowed).max(-1, keepdim=True)
        least = torch.where(table.energy > fitting.noise_energy, fitting.rounding**2, task.least_gain)
        grows = (gain > least) & (table.size < target)
        if step % _BLOCK == 0 and not grows.any():
            return
        before = table.value
        table.enter(column, grows)
        _drop_negative(task, table, before)


def _drop(task: TermsTask, table: Tableau, place: Tensor, where: Tensor) -> None:
    before = table.value
    table.drop(place, where)
    _drop_negative(task, table, before)


def _drop_negative(task: TermsTask, table: Tableau, feasible: Tensor) -> None:
    """Lawson and Hanson's step: go from `feasible` towards the fit, and drop each term that reaches 0."""
    while task.fitting.groups.nonnegative and (is_negative := table.value < 0).any():
        value, feasible = table.value, feasible.relu()
        share, place = torch.where(is_negative, feasible / (feasible - value), 2).min(-1, keepdim=True)
        feasible = feasible.lerp(value, share.clamp(max=1))
        table.drop(place, share <= 1)


def _prune(task: TermsTask, table: Tableau) -> Tensor:
    """Drop the weakest term until at most k are left, and all of them gain enough. Returns where any went."""
    size = table.size
    for step in range(len(table.places)):
        losses = divide(task.fitting.groups.energy(table.value), table.variance)
        loss, place = torch.where(table.used, losses, torch.inf).min(-1, keepdim=True)
        drops = (loss <= task.least_gain) | (table.size > task.terms)
        if step % _BLOCK == 0 and not drops.any():
            break
        _drop(task, table, place, drops)
    return table.size < size


def _replace(task: TermsTask, table: Tableau, count: int, number: int) -> None:
    """Drop `count` terms, and fill their places with other columns."""
    draws = seeded_normal((len(table.places),), number, table.energy.dtype, table.energy.device)
    size, allowed = table.size, torch.ones_like(table.novelty)
    for _ in range(count):
        place = torch.where(table.used, draws, -torch.inf).argmax(-1, keepdim=True)
        column = table.column.gather(-1, place)
        allowed.scatter_(-1, column.clamp(min=0), 0.0)
        _drop(task, table, place, column >= 0)
    _grow(task, table, size, allowed)


def _exchange(task: TermsTask, table: Tableau, is_open: Tensor, most: int) -> None:
    """Make the best exchange of a term for another column, while there is one."""
    n, nonnegative = table.n, task.fitting.groups.nonnegative
    margin = max(EXCHANGE_MARGIN, table.independent)
    for _ in range(most):
        parts, value = table.rows[..., :n], table.value
        weight = divide(torch.ones_like(table.variance), table.variance)
        # As they would be without each term: (count, width, n)
        correlation = torch.addcmul(table.correlation.unsqueeze(-2), (value * weight).unsqueeze(-1), parts)
        novelty = torch.addcmul(table.novelty.unsqueeze(-2), weight.unsqueeze(-1), squared(parts))
        gain, column = table.gains(correlation, novelty, nonnegative).max(-1)
        is_allowed = table.used & (column != table.column)
        if nonnegative:
            new = divide(
                *(field.gather(-1, column.unsqueeze(-1))[..., 0] for field in (correlation, novelty))
            )
            is_allowed &= _stays_positive(table, column, new, weight)
        surplus = (gain - (1 + margin) * squared(value) * weight) * is_allowed
        surplus, place = surplus.max(-1, keepdim=True)
        is_open = is_open & (surplus > 0)
        if not is_open.any():
            return
        old = table.column.gather(-1, place).clamp(min=0)
        table.drop(place, is_open)
        is_refused = is_open & ~table.enter(column.gather(-1, place), is_open)
        table.enter(old, is_refused, leniency=0.0)


def _stays_positive(table: Tableau, column: Tensor, new: Tensor, weight: Tensor) -> Tensor:
    """Whether the other values do if each term gives way to its `column`, with the value `new`."""
    parts = table.rows.take_along_dim(column.unsqueeze(-2), -1)  # (count, other term, term)
    freed = weight * (table.value - parts.diagonal(dim1=-2, dim2=-1) * new)
    values = table.value.unsqueeze(-1) - parts * new.unsqueeze(-2) - table.inverse * freed.unsqueeze(-2)
    is_other = table.used.unsqueeze(-1) & (table.places.unsqueeze(-1) != table.places)
    return ~(is_other & (values <= 0)).any(-2)


def _next_gain(task: TermsTask, table: Tableau) -> Tensor:
    return table.gains(table.correlation, table.novelty, task.fitting.groups.nonnegative).amax(
        -1, keepdim=True
    )


def _as_terms(task: TermsTask, table: Tableau) -> Terms:
    system, value, variance = table.system, table.value, table.variance.clone()
    fitted = torch.zeros_like(table.novelty).scatter_add_(-1, table.column.clamp(min=0), variance) > 0
    outside = (system.sensing.column_scale > 0) & ~fitted
    others = outside.sum(-1, keepdim=True)
    spare = torch.where(others > 0, (table.novelty * outside).sum(-1, keepdim=True) / others, 1.0)
    nearest = torch.minimum(
        torch.where(outside, table.novelty, 1.0).amin(-1, keepdim=True), 1 / variance.amax(-1, keepdim=True)
    )
    is_measured = (table.energy <= task.fitting.rounding**2) & (table.size < system.m)
    error = PLANTED * table.least_pivot * variance.amax(-1, keepdim=True) * table.size  # of a distance
    clearance = nearest * (is_measured & (nearest > error))
    fit = Fit(table.column, value, variance, table.energy, clearance, spare * is_measured)
    return Terms(fit, _next_gain(task, table))
