"""What kind of matrix A is, as far as that says where a search can pay.

A failed recovery of a sparse signal and the code of an image patch leave residuals that look alike. Their
matrices do not.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.sensing import Sensing
from .policy import TermsPolicy


class Kind(NamedTuple):
    """Each is `(1, 1)` for a shared matrix, or `(count, 1)`. A dictionary for coding is none of these."""

    is_library: Tensor  # most columns are alike, as monomials are
    is_grid: Tensor  # each column is like its neighbours, as under a blur or with oversampled frequencies
    is_random: Tensor  # wide, with columns that meet as random directions do


def kind_of(sensing: Sensing, policy: TermsPolicy) -> Kind:
    m, n = sensing.m, sensing.n
    sampled = max(1, min(policy.sampled_columns, n - 1))
    places = [(2 * place + 1) * (n - 1) // (2 * sampled) for place in range(sampled)]
    index = torch.tensor([places], device=sensing.device).expand(len(sensing.column_scale), -1)
    # A few numbers for each matrix, on which NumPy takes a tenth of torch's time
    cosines, rows = sensing.cosines(index).numpy(force=True), range(sampled)
    likeness = cosines * cosines * m
    likeness[:, rows, places] = 0
    pairs = likeness.reshape(len(likeness), -1)
    mean = pairs.mean(-1)
    adjacent = likeness[:, rows, [(place + 1) % n for place in places]].mean(-1)
    is_scattered = (pairs < policy.orthogonal_likeness).mean(-1) < policy.orthogonal_share
    is_local = (adjacent > policy.neighbourly * m) & (adjacent > policy.locality * mean)
    is_grid = is_local & (is_scattered | (n < policy.blur_overcompleteness * m))
    is_random = is_scattered & (pairs.max(-1) < policy.random_coherence * math.log(n)) & (m < n)
    kinds = mean > policy.library_likeness, is_grid, is_random
    return Kind(*(torch.from_numpy(kind[:, None]).to(sensing.device) for kind in kinds))
