"""`clipped`: a measurement at a limit counts only while the fit falls short of that limit.

That is Newton's method for a misfit that is quadratic on one side of the limit, and 0 on the other.
"""

from torch import Tensor

from ...common.tensors import norm
from ...core.batching import put, take
from ..options import Options
from .data import Data, Found
from .verdicts import Solve, until_verdicts_stand


def with_clipped_rows(data: Data, options: Options, solve: Solve) -> Found:
    side = data.side
    assert side is not None

    def unless_too_many(rows: Tensor) -> Tensor:
        return rows & (data.without(rows).weights.count_nonzero(-1) > options.unpenalised).unsqueeze(-1)

    def are_reached(found: Found, left_out: Tensor) -> Tensor:
        """A row that counts is fitted to about its limit, and goes only if the fit passes that clearly."""
        margin = found.answer.noise.unsqueeze(-1) + options.rounding(0.0) * (data.b * data.weights).abs()
        return unless_too_many((side != 0) & (side * found.residual * data.weights <= -margin * ~left_out))

    def misfit(found: Found) -> Tensor:
        residual = found.residual.detach() * data.weights * (side * found.residual >= 0)
        return norm(residual.flatten(1))[:, 0]

    left_out = unless_too_many(side != 0)
    first = solve(data.without(left_out))
    last, _ = until_verdicts_stand(data, solve, first, left_out, are_reached)
    # With few rows a later round can lose a signal that the first has found.
    has_lost = misfit(last) > options.policy.poor_fit * misfit(first)
    return put(last, has_lost.nonzero()[:, 0], take(first, has_lost))
