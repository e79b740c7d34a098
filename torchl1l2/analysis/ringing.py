"""An estimate that has imitated an error in A, such as a wrong kernel or wrong borders.

Such an error is no white noise, so the noise estimate misses it. It shows as strong fine detail in directions
that A barely sees, which vanishes if a little more noise is allowed for.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..common.tensors import norm
from ..core.batching import choose, put, take
from .problem import Estimate, Problem, mean_square
from .start import twice_blurred


def without_ringing(
    problem: Problem, found: Estimate, estimate: Callable[[Problem, Tensor], Estimate]
) -> Estimate:
    """`estimate` takes some of the problems, and their places in the batch."""
    policy, given = problem.policy, problem.noise_variance
    for level in policy.ringing_noises:
        detail, rings = _ringing(problem, found.x)
        rings = rings & ~found.exact
        which = (rings if given is None else rings & (given > 0)).nonzero()[:, 0]
        if len(which) == 0:
            break
        some = take(problem, which)
        smoother = estimate(some._replace(noise_variance=level**2 * some.gain), which)
        has_gone = _ringing(some, smoother.x)[0] < policy.left_of_ringing * detail[which]
        smoother = smoother._replace(is_smoothed=torch.ones_like(has_gone))
        found = put(found, which, choose(has_gone, smoother, take(found, which)))
    return found


def _ringing(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The fine detail's mean square, and whether it looks like ringing."""
    policy, system, smooth = problem.policy, problem.system, twice_blurred(problem, x, 1)
    detail = mean_square(x - smooth)
    is_strong = detail > policy.ringing_size * mean_square(smooth - smooth.mean(-1, keepdim=True))
    seen = (norm(system.A(x - smooth)) / (norm(x - smooth) * system.column_norm)).square()
    return detail, is_strong & (seen < policy.ringing_seen)
