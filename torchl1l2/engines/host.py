"""Combinatorial search is written once, in Numba. Problems on another device come to the host for it."""

import torch
from torch import Tensor

from ..core.batching import concatenate, moved, take
from .numba import terms_with_numba
from .terms import Terms, TermsTask, has_tableau
from .torch import pursue_terms

HOST = torch.device("cpu")


def search_terms(task: TermsTask, seeds: Tensor) -> Terms:
    """The best fit of at most k terms that is found from the seeds `(count, width)`."""
    system = task.fitting.system
    if has_tableau(system, task.terms):
        return moved(terms_with_numba(moved(task, HOST), seeds.cpu()), seeds.device)
    return concatenate([pursue_terms(take(task, chunk), seeds[chunk]) for chunk in system.chunks()])
