"""How each method is run on a trial, with the paper's parameters."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torchl1l2 as tl

from .. import baselines
from .._measuring import timed
from ..baselines import TimeCap
from ..baselines._common import Array
from .ppga import Solve
from .trial import Record, Trial


@dataclass(frozen=True)
class Method:
    """A solver of one trial at a time.

    Attributes:
        label: Its name in tables and plots.
        solver: Takes a trial and a time cap.
        limit: The unit of its cap: "seconds", "iterations", or None if it runs to its own end.
        needs_start: Whether it uses `Trial.start`, which is then computed before the clock starts.
        warm_up: Whether its first call compiles or imports code, and so must not be timed.
    """

    label: str
    solver: Callable[[Trial, TimeCap], Array]
    limit: str | None = None
    needs_start: bool = False
    warm_up: bool = False

    def run(self, trials: Sequence[Trial], limit: float) -> Iterator[Record]:
        for trial in trials:
            if self.needs_start:
                _ = trial.start
            cap = TimeCap(limit)
            seconds, x = timed(partial(self.solver, trial, cap))
            yield trial.record(x, seconds, cap.hit)


def _recover(trial: Trial, cap: TimeCap, noise: float | None = None) -> Array:
    return tl.recover(trial.A, trial.b, noise=noise).x.numpy()


def _mba_loose(trial: Trial, cap: TimeCap) -> Array:
    x0 = baselines.feasible_start(trial.A, trial.b, trial.loose_eps, trial.lasso_start)
    return baselines.mba(trial.A, trial.b, trial.loose_eps, x0=x0, cap=cap)


def _l1_minus_l2(trial: Trial, cap: TimeCap) -> Array:
    def lam(k: int) -> float:
        """Lou and Yan's weight for this experiment, which falls to 0.05."""
        return 0.05 / (1 - 0.5 * math.exp(-0.2 * (k + 1)))

    return baselines.l1_minus_l2(trial.A, trial.b, lam, x0=trial.start, step=1.0, cap=cap)


def _half(trial: Trial, cap: TimeCap) -> Array:
    sparsity = trial.case.sparsity
    return baselines.half_thresholding(
        trial.A, trial.b, sparsity=sparsity, x0=trial.start, step=0.05, cap=cap
    )


METHODS: dict[str, Method | Solve] = {
    "ppga": Solve("PPGA", "ppga"),
    "ppga-ml": Solve("PPGA-ML", "ppga-ml"),
    "ppga-nl": Solve("PPGA-NL", "ppga-nl"),
    "solve": Solve("solve", "auto", limit=None),
    "recover": Method("recover", _recover, warm_up=True),
    "recover-told": Method("recover, told", lambda t, cap: _recover(t, cap, t.case.noise), warm_up=True),
    "omp": Method("OMP", lambda t, cap: baselines.omp(t.A, t.b), warm_up=True),
    "basis-pursuit": Method("L1", lambda t, cap: baselines.basis_pursuit(t.A, t.b)),
    "a1": Method("A1", lambda t, cap: baselines.a1(t.A, t.b, cap=cap), "seconds"),
    "a2": Method("A2", lambda t, cap: baselines.a2(t.A, t.b, cap=cap), "seconds"),
    "bs": Method("BS", lambda t, cap: baselines.bisection(t.A, t.b, cap=cap), "seconds"),
    "box": Method(
        "L1/L2-box", lambda t, cap: baselines.l1l2_box(t.A, t.b, abs(t.x).max(), cap=cap), "seconds"
    ),
    "spgl1": Method("spgl1", lambda t, cap: baselines.spgl1(t.A, t.b, t.loose_eps)),
    "mba-1": Method(
        "MBA-1",
        lambda t, cap: baselines.mba(t.A, t.b, t.case.eps, x0=t.start, cap=cap),
        "seconds",
        needs_start=True,
        warm_up=True,
    ),
    "mba-2": Method("MBA-2", _mba_loose, "seconds", needs_start=True, warm_up=True),
    "l1": Method("L1", lambda t, cap: baselines.lasso_admm(t.A, t.b)),
    "l1-l2": Method("L1 - L2", _l1_minus_l2, "seconds", needs_start=True),
    "half": Method("L1/2", _half, "seconds", needs_start=True),
    "oracle": Method("oracle", lambda t, cap: baselines.oracle(t.A, t.b, t.x != 0)),
}
