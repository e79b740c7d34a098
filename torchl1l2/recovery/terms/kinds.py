"""What kind of matrix A is, as far as that says where a search can pay.

A failed recovery of a sparse signal and the code of an image patch leave residuals that look alike. Their
matrices do not.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.sensing import Sensing
from .policy import POLICY


class Kind(NamedTuple):
    """A bool where all matrices agree, or else `(count, 1)`. A dictionary for coding is none of these."""

    is_library: Tensor | bool  # most columns are coherent, as monomials are
    is_grid: Tensor | bool  # each column is like its neighbours, as under a blur or among close frequencies
    is_random: Tensor | bool  # wide, with columns that meet as random directions do


def kind_of(sensing: Sensing) -> Kind:
    assert sensing.matrix is not None
    m, n = sensing.m, sensing.n
    step = max(1, n // POLICY.sampled_columns) | 1  # odd, so as not to keep to one edge of a grid
    sampled = slice(step // 2, n - 1, step)
    scale = sensing.column_scale.unsqueeze(-2)
    overlaps = (sensing.matrix[..., sampled] * scale[..., sampled]).mH @ sensing.matrix
    # On so few numbers NumPy takes a fraction of torch's time, which matters to a single small problem.
    likeness = abs(overlaps.mul_(scale).numpy(force=True)) ** 2 * m
    pairs = likeness.reshape(len(likeness), -1)
    pairs[:, step // 2 :: n + step] = 0  # each sampled column with itself
    mean = pairs.sum(-1) / pairs.shape[-1]
    adjacent = pairs[:, step // 2 + 1 :: n + step].sum(-1) / likeness.shape[1]
    is_scattered = (pairs < POLICY.orthogonal_likeness).sum(-1) < POLICY.orthogonal_share * pairs.shape[-1]
    is_local = adjacent > np.maximum(POLICY.neighbourly * m, POLICY.locality * mean)
    may_blur, may_be_library = (n < most * m for most in POLICY.overcompleteness)
    is_grid = is_local & (is_scattered | may_blur)
    is_random = is_scattered & (pairs.max(-1) < POLICY.random_coherence * math.log(n)) & (m < n)
    kinds = (mean > POLICY.library_likeness) & may_be_library, is_grid, is_random & ~is_grid
    return Kind(*(_per_problem(kind.tolist(), sensing.device) for kind in kinds))


def _per_problem(flags: list[bool], device: torch.device) -> Tensor | bool:
    return flags[0] if all(flags) or not any(flags) else torch.tensor(flags, device=device).unsqueeze(-1)
