"""The caller's choices, checked, and the combinations of them that make no sense."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..analysis import policy as analysis
from ..analysis.plugged import Denoiser, check_denoiser
from ..common.checks import as_flag, check_choice, check_integer
from ..common.partition import as_labels
from ..common.tensors import as_array
from ..core.box import Box
from ..core.driver import Stage
from ..engines.choice import ENGINES
from ..migrations import callers_options
from ..noise import NOISES, Noises
from ..operators import Operator
from .policy import DEFAULT_POLICY, Policy
from .stages import STAGES
from .structure import Structure, as_limits, check_total, structure_of

NOISE_MODELS = ("auto", "white", *(str(kind.name).lower() for kind in NOISES))


@dataclass(frozen=True)
class Options:
    """The caller's choices, and then what only the library, its tests and the ablation change."""

    nonnegative: bool
    real: bool
    engine: str
    effort: int | None
    progress: bool
    structure: Structure | None = None
    max_nonzeros: int | None = None
    intercept: bool = False
    robust: bool = False
    joint: bool = False
    groups: Tensor | None = None
    noise_model: str = "auto"
    free: tuple[int, ...] = ()
    clipped: Box | None = None
    uncertainty: bool = False
    denoiser: Denoiser | None = None
    differentiable: bool = False  # or else inputs that require grad are refused
    epsilon: float | None = None  # of the caller's data, where the call is for a mapped copy of it
    fit_only: bool = False  # the best sparse fit, whether or not it is the best answer
    policy: Policy = DEFAULT_POLICY
    analysis_policy: analysis.Policy = analysis.DEFAULT_POLICY
    stages: Sequence[Stage] = STAGES

    @staticmethod
    def of(A: Operator, **given: Any) -> "Options":
        """From the keywords of `recover`."""
        of_x = {name: given.pop(name) for name in ("shape", "transform", "bounds", "total")}
        structure, nonnegative = structure_of(A, **of_x, nonnegative=bool(given["nonnegative"]))
        given |= {name: bool(given[name]) for name in ("real", "progress")}
        given |= {
            name: as_flag(given[name], name) for name in ("intercept", "robust", "joint", "uncertainty")
        }
        if given["groups"] is not None:
            given["groups"] = as_labels(given["groups"], A.shape[1]).cpu().clone()
        if given["clipped"] is not None:
            given["clipped"] = as_limits(given["clipped"], "clipped", (A.shape[0],))
        given |= {
            "structure": structure,
            "nonnegative": nonnegative,
            "free": _as_free(given["free"], A.shape[1]),
        }
        check_denoiser(given["denoiser"], of_x["shape"])
        if given["denoiser"] is not None and of_x["transform"] is not None:
            raise ValueError("denoiser and transform each say what x is like: leave one of them out")
        if structure is not None and not given["free"]:
            check_total(structure.box, A.shape[1])
        return Options(**given)

    def __getstate__(self) -> Mapping[str, Any]:
        return callers_options(vars(self))

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        vars(self).update(callers_options(state))

    def __post_init__(self) -> None:
        check_choice(self.engine, "engine", ENGINES)
        check_choice(self.noise_model, "noise_model", NOISE_MODELS)
        if self.effort is not None:
            check_integer(self.effort, "effort")
        if self.max_nonzeros is not None:
            check_integer(self.max_nonzeros, "max_nonzeros", at_least=1)
        if self.structure is None or not self.is_shaped:
            return
        if self.engine == "numba":
            raise ValueError(
                "engine='numba' cannot be combined with shape or transform; use 'auto' or 'torch'"
            )
        if self.free:
            raise ValueError(
                "free cannot be combined with shape or transform: for free coefficients, compose A with the "
                "transform's adjoint"
            )
        if self.structure.transform is None:
            self.refuse_support()
        if not self.structure.box.is_open and self.max_nonzeros is not None:
            raise ValueError(
                "max_nonzeros with transform cannot be combined with bounds, total or nonnegative, as "
                "keeping x to them would fill in its coefficients"
            )

    @property
    def is_shaped(self) -> bool:
        """Whether x is not sparse itself."""
        return self.structure is not None and bool(self.structure.grid)

    @property
    def is_real(self) -> bool:
        return (
            self.real or self.nonnegative or (self.structure is not None and not self.structure.box.is_open)
        )

    @property
    def changes_rows(self) -> bool:
        return self.intercept or self.robust or bool(self.free) or self.clipped is not None

    @property
    def unpenalised(self) -> int:
        """How many values are always fitted."""
        return self.intercept + len(self.free)

    @property
    def noises(self) -> Noises:
        """The kinds to try, besides white."""
        names = (self.noise_model,) if self.noise_model != "auto" else NOISE_MODELS
        return {kind: noise for kind, noise in NOISES.items() if str(kind.name).lower() in names}

    def rounding(self, epsilon: float) -> float:
        """A residual of this share of b is as good as 0. `epsilon` is that of the data at hand."""
        return min((self.epsilon or epsilon) ** self.policy.rounding_exponent, self.policy.coarsest_rounding)

    def channels(self, batch_shape: tuple[int, ...]) -> int:
        """How many consecutive problems share a support."""
        if self.joint and not batch_shape:
            raise ValueError("joint needs b of shape (..., channels, m), but b is a single vector")
        return max(1, batch_shape[-1]) if self.joint else 1

    def refuse_support(self) -> None:
        """For a signal that is sparse neither itself nor in a basis."""
        given = {"joint": self.joint, "groups": self.groups is not None, "max_nonzeros": self.max_nonzeros}
        if names := [
            name for name, is_given in (given | {"uncertainty": self.uncertainty}).items() if is_given
        ]:
            raise ValueError(
                f"{' and '.join(names)} cannot be combined with shape, or with a transform that is not an "
                "orthonormal basis, as such a signal has no support; give a basis as transform, such as "
                "operators.Wavelet(shape).H, to constrain its coefficients"
            )


def _as_free(free: Any, n: int) -> tuple[int, ...]:
    if free is None:
        return ()
    marks = np.atleast_1d(as_array(free.cpu() if isinstance(free, Tensor) else free, "free"))
    if marks.dtype == bool and marks.shape != (n,):
        raise ValueError(f"free must have one boolean for each entry of x, shape ({n},), got {marks.shape}")
    if marks.ndim > 1 or (marks.size and marks.dtype.kind not in "biu"):
        raise TypeError(
            f"free must be a list of indices or of booleans, got {marks.dtype} of shape {marks.shape}"
        )
    places = (np.flatnonzero(marks) if marks.dtype == bool else marks).tolist()
    if marks.dtype != bool and len(places) == n > 2 and set(places) <= {0, 1}:
        raise TypeError("free looks like a mask of 0 and 1: pass booleans, or a list of indices")
    if outside := [place for place in places if not -n <= place < n]:
        raise ValueError(f"free must hold indices of x's {n} entries, got {outside[0]}")
    if len(distinct := {place % n for place in places}) == n:
        raise ValueError("free must leave a column that is not; with all free, use torch.linalg.lstsq")
    return tuple(sorted(distinct))
