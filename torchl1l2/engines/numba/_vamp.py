"""EM-VAMP on the CPU: hands small matrices to a kernel."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...operators import Dense
from ..fit import smallness
from ..torch import vamp_steps, vamp_with_torch
from ..vamp import Prior, VampState, VampTask


def vamp_with_numba(task: VampTask, state: VampState) -> VampState:
    """On a small matrix, a step in tensor operations is nearly all overhead; on a large one it is not."""
    system = task.system
    if smallness(system) < 1 or task.groups.nonnegative:
        return vamp_with_torch(task, state)
    from ._runtime import run_threaded, to_array, to_matrices
    from ._vamp_steps import SCALARS, vamp_batch, workspace

    state, spectrum = vamp_steps(task, state, range(1)), system.sensing.spectrum  # which sets the prior
    assert isinstance(spectrum.A, Dense)
    matrices = to_matrices(spectrum.A.matrix)
    vectors = (state.x, state.latest, state.start, state.residual, *state.prior)
    scalars = torch.cat([getattr(state, name) for name in SCALARS], -1)
    arrays = [np.array(to_array(tensor)) for tensor in (*vectors, scalars)]
    scratch = partial(workspace, *spectrum.A.shape, task.tuning.components, matrices.dtype)
    run_threaded(
        vamp_batch, len(system), scratch,
        matrices, to_array(spectrum.values), to_array(task.dimensions), task.tuning, task.groups.freedom,
        task.threshold, task.least_noise_variance or 0.0, *arrays,
    )  # fmt: skip
    results: list[Tensor] = [
        torch.from_numpy(array).to(like.dtype)
        for array, like in zip(arrays, (*vectors, scalars), strict=True)
    ]
    x, latest, start, residual, counts, variances, scalars = results
    named = dict(zip(SCALARS, scalars.split(1, -1), strict=True))
    return VampState(x, latest, start, residual, Prior(counts, variances), **named, status=state.status)
