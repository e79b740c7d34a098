"""The posterior mean as a mean of fits, which autograd can follow."""

import torch
from torch import Tensor

from ...core.box import Box
from ...core.linalg import Padded
from ...core.system import System
from .chains import Sampled
from .posing import Equations, on_host


def mean_of_fits(system: System, box: Box, sampled: Sampled) -> Tensor:
    """Of the ridge fits on the drawn supports, for a real matrix."""
    column = sampled.draws.flatten(0, 1).any(0).nonzero()[:, 0]
    if len(column) == 0:
        return box.project(system.zeros())
    gram, overlaps, *_ = Equations.of(system, column, box.total)
    draws, ridge = on_host(sampled.draws[..., column]), on_host(sampled.ridge[:, column])
    owner, total = (
        torch.arange(len(draws), device="cpu").view(-1, 1, 1) % len(gram),
        torch.zeros_like(overlaps),
    )
    for draw in draws.unbind(1):
        support = Padded.largest(draw.int(), int(draw.sum(-1).max()))
        place, used = support
        part = gram[owner, place.unsqueeze(-1), place.unsqueeze(-2)] * (
            used.unsqueeze(-1) & used.unsqueeze(-2)
        )
        values = torch.linalg.solve(
            part + (support.gather(ridge) + ~used).diag_embed(), support.gather(overlaps)
        )
        total = total + support.scatter(values, len(column))
    mean = (total / draws.shape[1]).to(system.b.dtype).to(system.b.device)
    mean = system.zeros().index_copy(-1, column, mean)
    return box.project(mean, sampled.draws.any(1).to(mean.dtype))
