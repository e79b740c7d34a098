"""The common problem, settled in one kernel call: a greedy fit that is exact, or leaves only white noise."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ...common.precision import full_precision
from ...core.groups import Groups
from ...core.sensing import Sensing
from ...core.system import System
from ...engines.fit import work
from ...engines.numba import settle_with_numba
from ...engines.settling import Limits, SettlingTask
from ..evidence import odds_of_margins, usable_spread
from ..exactness import least_clearance, least_spare
from ..options import Options
from ..policy import Policy
from ..problem import Answer
from ..stages import STAGES
from ..stages.greedy import patience_for
from .prior import Given

_MOST_HOSTED_WORK = 2**26  # a fit of about a millisecond


def may_settle(system: System, options: Options) -> bool:
    """Not if the caller has named a kind of noise, which then needs no evidence.

    A device's problems come to the host if that is done before thousands of launches could be.
    """
    if system.b.is_cpu:
        is_in_reach = options.engine != "torch"
    else:
        is_small = system.sensing.is_shared and work(system) <= _MOST_HOSTED_WORK
        is_in_reach = options.engine == "auto" and is_small and len(system) <= system.chunk_size()
    is_usual = options.noise_model in ("auto", "white") and options.stages is STAGES
    return system.matrix is not None and len(system) > 0 and is_in_reach and is_usual


def settled(given: Given, groups: Groups, options: Options, comes_back: bool) -> tuple[Answer, Tensor | None]:
    """The answers, and which of them do not hold, if any."""
    system, policy, threshold = given.system, options.policy, groups.chance_level(options.policy.log_rarity)
    per_row = math.sqrt(2) if given.form.splits else 1.0
    found = settle_with_numba(
        SettlingTask(
            system,
            None if given.noise is None else given.noise / per_row,
            groups.nonnegative,
            threshold,
            given.rounding,
            patience_for(system, policy),
            comes_back,
            _limits(policy, threshold, given.rounding, options.noise_model == "auto"),
        )
    )
    needed = found.needed_spread
    exact = holds = needed == -math.inf
    if np.isfinite(needed).any():
        holds = exact | (needed < _usable_spread(system.sensing, policy))
    done, dtype = int(np.count_nonzero(holds)), system.b.dtype
    given.progress(done)
    fields = found.x, exact, found.residual_norm, found.estimated_noise * per_row
    answer = Answer(*map(torch.from_numpy, (*fields, *np.zeros((3, len(system), 1), np.int64))))
    is_open = None if done == len(system) else torch.from_numpy(~holds)
    return answer if answer.x.dtype == dtype else answer.flat(dtype), is_open


def _usable_spread(sensing: Sensing, policy: Policy) -> np.ndarray:
    if policy not in sensing.plans:
        with torch.no_grad(), full_precision(sensing.device):
            sensing.plans[policy] = usable_spread(sensing, policy).numpy()
    return sensing.plans[policy]


@lru_cache(maxsize=16)
def _limits(policy: Policy, threshold: float, rounding: float, seeks_noise: bool) -> Limits:
    derived = {
        "least_clearance": least_clearance(policy, rounding),
        "least_spare": least_spare(policy, rounding, threshold),
        "least_rows": policy.few_rows[0] * threshold,
        "fault_evidence": policy.fault_evidence if seeks_noise else math.inf,
        **dict(zip(("odds_of_weak", "odds_of_strong"), odds_of_margins(policy), strict=True)),
        **dict(zip(("tiny_residual", "small_residual"), policy.residuals_at_ease, strict=True)),
    }
    return Limits(*(float((vars(policy) | derived)[name]) for name in Limits._fields))
