"""Seed columns for the rounds of a search: `(count, chains, width)`, padded with -1.

Random numbers depend on the round alone and attach to ranks, so a problem's search does not depend on its
place in a batch.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...common.tensors import seeded_normal
from ...core.linalg import Padded
from ...engines.fit import Fit, capacity
from ...engines.numba import ridge_with_numba
from ..problem import Problem


def restarts(problem: Problem, consensus: Tensor, chains: int, number: int) -> Tensor:
    """A few of the columns that are largest in `consensus`, drawn with a mild bias to the very largest."""
    policy, width = problem.policy, capacity(problem.system)
    size, column = consensus.abs().topk(min(problem.system.n, math.ceil(policy.pool * width)))
    draws = seeded_normal((chains, size.shape[-1]), number, size.dtype, size.device)
    priority, place = (size.log().unsqueeze(1) + policy.temperature * draws).topk(width)
    shares = torch.linspace(*policy.restart_shares, chains, dtype=size.dtype, device=size.device)
    kept = (torch.arange(width, device=size.device) < width * shares.unsqueeze(-1)) & priority.isfinite()
    return torch.where(kept, column.unsqueeze(1).take_along_dim(place, -1), -1)


def vote(problem: Problem, consensus: Tensor, fits: Fit) -> Tensor:
    """Move `consensus` towards the mean of the chains' fits, weighted by how well each explains b.

    A chain that failed has pruned nearly all of its columns, so each is refitted on its best few. Wrong
    columns differ from chain to chain and average out, while true ones recur with their sign.
    """
    policy, system = problem.policy, problem.system
    column = fits.column[..., : math.ceil(policy.voting_share * capacity(system))]
    support = Padded(column.clamp(min=0), column >= 0)
    value, energy = ridge_with_numba(system, column, policy.voting_ridge)
    weight = (-policy.voting_sharpness * (energy + problem.rounding**2).log()).softmax(1)
    mean = Padded(*(part.flatten(1) for part in support)).scatter((weight * value).flatten(1), system.n)
    return torch.lerp(consensus, mean, policy.voting_rate)


def local_moves(problem: Problem, best: Fit, chains: int, number: int) -> Tensor:
    """The best fit with one cluster of coherent columns removed or shifted, and a few others gone.

    Regrowing and pruning from there swaps a column for its neighbour, merges two or splits one.
    """
    policy, system, fit = problem.policy, problem.system, best.trimmed()
    used, width = fit.support.used.unsqueeze(1), fit.column.shape[-1]
    cosine = system.sensing.cosines(fit.support.column) * used.mT
    closeness, neighbours = cosine.topk(min(policy.neighbours, system.n))
    is_near = closeness > policy.near
    mutual = cosine.gather(-1, fit.support.column.unsqueeze(1).expand(-1, width, -1)) * used

    draws = seeded_normal((3, chains, 1 + capacity(system)), number, cosine.dtype, cosine.device)
    uniform = torch.erfc(draws / math.sqrt(2)) / 2
    (reach, severity, kind), (lot, fate, shift) = uniform[..., :1], uniform[..., 1 : 1 + width]
    # Columns that crowd each other are the likeliest to be wrong.
    center = (lot * mutual.square().sum(-1).unsqueeze(1) * used).argmax(-1, keepdim=True)
    least, most = policy.cluster_cosines
    in_cluster = mutual.gather(1, center.expand(-1, -1, width)) > least + (most - least) * reach
    pick = (shift * is_near.sum(-1).unsqueeze(1)).long().clamp(max=neighbours.shape[-1] - 1)
    seeds = torch.where(in_cluster, neighbours.gather(-1, pick.mT).mT, fit.column.unsqueeze(1))
    if_shifted = ~in_cluster | (fate > policy.lost_in_shift)
    if_removed = ~in_cluster & (fate > policy.lost_in_removal * severity)
    seeds = torch.where(used & torch.where(kind < policy.shifting_share, if_shifted, if_removed), seeds, -1)

    # The first chain keeps every column and offers each a pair of neighbours, which mends many clusters at
    # once.
    pair = slice(1 + 2 * (number % 2), 3 + 2 * (number % 2))
    offered = torch.where(is_near[..., pair], neighbours[..., pair], -1).mT.flatten(1)
    seeds = pad(seeds, (0, offered.shape[-1]), value=-1)
    seeds[:, 0] = torch.cat([torch.where(used[:, 0], fit.column, -1), offered], -1)
    seeds = seeds.gather(-1, (seeds < 0).byte().argsort(dim=-1, stable=True))
    return pad(seeds, (0, capacity(system) - seeds.shape[-1]), value=-1)
