"""Seed columns for the next round of the search.

Random numbers depend on the round alone and attach to ranks, so a problem's search does not depend on its
place in a batch.
"""

import torch
from torch import Tensor

from ..common.tensors import divide, seeded_normal
from ..core.linalg import Padded
from ..core.model import Model
from ..core.system import System
from ..engines.numba import solve_with_numba
from ..engines.task import Task
from ..engines.torch import solve_with_torch
from ._fit import Fit, Target

_ROUGH = 1e-2  # the stationarity that is enough for a candidate
_NEIGHBOURS = 7  # that a column can shift to, itself included


def solve_roughly(target: Target, unit: System, model: Model, x0: Tensor, steps: int = 160) -> Tensor:
    """`solve` with a loose tolerance and a small budget, on the system with unit columns.

    `steps` bounds the torch engine, whose steps cost far more than the kernel's pivots.
    """
    engine, budget = (solve_with_numba, 20 * min(unit.m, 250)) if target.numba else (solve_with_torch, steps)
    task = Task(unit, model._replace(nonnegative=target.nonnegative), _ROUGH, budget)
    return engine(task, x0).without_run_off().x


def solve_reweighted(target: Target, unit: System, best: Fit, previous: Tensor, turn: int) -> Tensor:
    """An L1/L2 solution at first; later a weighted one that spares the previous solution's large entries."""
    noise = (best.energy / (target.rows - best.size).clamp(min=1)).sqrt()
    # Exact data needs a lam close to basis pursuit's; known noise makes that a waste of pivots.
    lam = (0.01 * noise if target.noise is None else 0.01 * noise + 0.04 * target.noise).clamp(
        min=1e-3 * target.rounding**0.25
    )
    if turn == 0:
        # What basis pursuit can find should be found, so a matrix gets the steps to reach its solution.
        return solve_roughly(target, unit, Model(lam), previous, 160 if unit.matrix is None else 600)
    magnitude = previous.abs()
    knee = magnitude.topk(max(1, min(unit.m, unit.n) // 4)).values[:, -1:]
    knee = torch.maximum(knee, lam)
    jitter = (0.3 * seeded_normal((unit.n,), turn, lam.dtype, lam.device)).exp()
    weights = jitter * divide(knee, magnitude + knee)
    return solve_roughly(target, unit, Model(lam, damping=torch.zeros_like(lam), weights=weights), previous)


def from_signal(target: Target, x: Tensor) -> Tensor:
    """The largest entries, leaving room to grow. `(count, 1, capacity)`."""
    column, used = Padded.largest(x.abs(), target.capacity)
    room = torch.arange(target.capacity, device=x.device) < 0.7 * target.capacity
    return torch.where(used & room, column, -1).unsqueeze(1)


def restarts(fits: Fit, turn: int) -> Tensor:
    """A few columns of each fit, drawn with a bias to the strongest: a fresh start with a head start."""
    _, chains, width = fits.column.shape
    place = torch.arange(width, dtype=fits.energy.dtype, device=fits.column.device)
    draws = seeded_normal((chains, width + 1), turn, place.dtype, place.device)
    by_strength = fits.column.gather(-1, torch.where(fits.value != 0, -fits.value.abs(), place).argsort(-1))
    priority = torch.where(by_strength >= 0, (place + 4).log() + 1.3 * draws[:, 1:], torch.inf)
    kept = place < 1 + 0.3 * width * torch.special.ndtr(draws[:, :1])
    return torch.where(kept, by_strength.gather(-1, priority.argsort(-1)), -1)


def local_moves(target: Target, best: Fit, chains: int, turn: int) -> Tensor:
    """The best fit with one cluster of alike columns removed or shifted to neighbours, and a few others gone.

    Regrowing and pruning from there swaps a column for its neighbour, merges two or splits one.
    """
    system, fit = target.system, best.trimmed()
    assert system.matrix is not None
    draws = seeded_normal((3, chains, target.capacity + 1), -1 - turn, best.energy.dtype, best.energy.device)
    uniform, used = torch.special.ndtr(draws), (fit.value != 0).unsqueeze(1)
    (reach, ruin, shifts), (lot, chance, shift) = uniform[..., :1], uniform[..., 1 : 1 + used.shape[-1]]
    cosine = ((target.unit_columns(fit) @ system.matrix.conj()) * target.scale.unsqueeze(1)).abs()
    likeness, neighbours = cosine.topk(min(_NEIGHBOURS, system.n))
    mutual = cosine.gather(-1, fit.support.column.unsqueeze(1).expand(-1, used.shape[-1], -1)) * used

    # Columns that crowd each other are the likeliest to be wrong.
    center = (lot * mutual.square().sum(-1).unsqueeze(1) * used).argmax(-1, keepdim=True)
    in_cluster = mutual.gather(1, center.expand(-1, -1, used.shape[-1])) > 0.1 + 0.5 * reach
    pick = (shift * (likeness > 0.5).sum(-1).unsqueeze(1)).long().clamp(max=neighbours.shape[-1] - 1)
    seeds = torch.where(in_cluster, neighbours.gather(-1, pick.mT).mT, fit.column.unsqueeze(1))
    kept = used & torch.where(shifts < 0.7, ~in_cluster | (chance > 0.2), ~in_cluster & (chance > 0.3 * ruin))

    # The first chain keeps every column and offers each two neighbours, which mends many clusters at once.
    offered = [1 + 2 * (turn % 2), 2 + 2 * (turn % 2)] if system.n >= _NEIGHBOURS else [0, 0]
    seeds = torch.cat([seeds, *(neighbours[:, None, :, place].expand_as(seeds) for place in offered)], -1)
    is_first = (torch.arange(chains, device=used.device) == 0).unsqueeze(-1)
    seeds[:, 0, : used.shape[-1]] = fit.column
    extra = (used & is_first & (likeness[:, None, :, place] > 0.5) for place in offered)
    kept = torch.cat([torch.where(is_first, used, kept), *extra], -1)
    seeds = torch.where(kept, seeds, -1).gather(-1, (~kept).byte().argsort(dim=-1, stable=True))
    return torch.nn.functional.pad(seeds, (0, target.capacity), value=-1)[..., : target.capacity]
