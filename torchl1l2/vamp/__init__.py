"""EM-VAMP, in tensor operations for any device.

Each step is a `PPGAStep` whose preconditioner and L1 weights are learned on the way. The residual is whitened
for the present error and noise, and the step size makes the gradient step an unbiased view of the signal. The
weights are those with which the prox lands on the posterior mean under a prior fitted to that view. The next
step starts from the Onsager extrapolation. So set, the iteration is vector approximate message passing
(Rangan, Schniter and Fletcher, 2019), with the prior and the noise fitted by expectation maximisation.

The ratio's term is off. Its job is to undo the L1 norm's shrinkage, which these weights already get right.
"""

from .iteration import iterate
from .state import MOST_SLOPE, Tuning, VampState, VampTask

__all__ = ["MOST_SLOPE", "Tuning", "VampState", "VampTask", "iterate"]
