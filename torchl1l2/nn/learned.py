"""PPGA unrolled into a network."""

import os
from collections.abc import Sequence
from copy import copy
from typing import Any, cast

import torch
from torch import Tensor

from ..analysis.plugged import Denoiser, check_denoiser
from ..common.checks import as_flag, check_choice, check_integer
from ..common.tensors import as_tensor, real_dtype
from ..common.torch_internals import Members
from ..core.entry import in_place_of
from ..migrations import upgrade_module
from ..operators import Dense, Operator, as_operator
from ._basis import takes_coefficients
from ._form import (
    checked_dtype,
    checked_ingredients,
    checked_shape,
    learned_copy,
    loading_options,
    name_of,
    starting_schedule,
    state_of,
)
from ._frame import can_be_explicit
from ._network import Network
from ._parts import PARTS, adopt_parts, check_suits_prior, fit_prior, load_parts, new_part
from ._storage import StoredModel, read_model, shipped_file, write_model
from .denoiser import Denoiser as UNet
from .schedule import PlainSchedule

__all__ = ["LearnedPPGA"]

_PRETRAINED = ("gaussian", "dct", "images")
PerLayer = float | Sequence[float] | Tensor


class LearnedPPGA(Network):
    """A fixed number of PPGA steps, with learned parameters.

    The default form whitens A, adds momentum, ties lam to the residual and lowers the thresholds of large
    entries, all steered for each signal by a small controller. A safeguard bounds the residual and the
    length of every layer's output. It scales with b, and its schedule suits an A of any size and scale.

    The plain form is `PPGAStep` from `x = 0`, with one learned step size and lam for each layer.

    With `shape`, each layer shrinks the estimate in a learned bank of filters before its step. With a
    `denoiser` too, that is the prox of every step, and the controller also estimates the noise level.

    In every form each layer is one call of the submodule `step`, a `PPGAStep` that takes forward hooks.

    The values in b are not checked, as that would stall a GPU: a NaN spoils its own signal and no other.

    Args:
        A: A matrix `(m, n)` or `(..., m, n)`, or anything else that `operators.as_operator` takes. If it
            requires grad it gets its gradient, at the price of whitening it anew in each call.
        layers: The number of steps.
        plain: Use the plain form.
        step_size: The plain form's starting step size: a number, or one for each layer. By default
            `1 / ||A||^2`.
        lam: The plain form's starting lam, likewise. By default it falls from 0.2 to 0.02.
        without: Ingredients to leave out of the default form: "whitening", "momentum", "residual_lam",
            "reweighting", "ratio", "safeguard" or "controller".
        learn_A: Learn a copy of the dense matrix `A`, as `model.A.matrix`.
        nonnegative: Return `x >= 0`, and so a real x.
        real: Return a real x although `A` or `b` is complex.
        joint: The signals along axis -2 of `b` share one support, or with `shape` their edges.
        shape: x is a sampled recording, image or volume of this shape, and not sparse itself. It stays flat.
        exchanges: For an A with coherent neighbouring columns, as in super-resolution: before each of the
            last steps, replace the entries around every large one by the best three or fewer.
        denoiser: With `shape`, a function `(x, sigma) -> x` as in `recover`. A module is trained, saved and
            loaded with the network.

    Examples:
        >>> import torch, torchl1l2 as tl
        >>> A, b, x = tl.problems.gaussian(100, 200, 15, batch=4)
        >>> model = tl.LearnedPPGA.pretrained(A)
        >>> torch.allclose(model(b), x, atol=1e-3)
        True
    """

    def __init__(
        self,
        A: Any,
        layers: int = 16,
        *,
        plain: bool = False,
        step_size: PerLayer | None = None,
        lam: PerLayer | None = None,
        without: Sequence[str] = (),
        learn_A: bool = False,
        nonnegative: bool = False,
        real: bool = False,
        joint: bool = False,
        shape: int | Sequence[int] | None = None,
        exchanges: bool = False,
        denoiser: Denoiser | None = None,
    ) -> None:
        super().__init__()
        check_integer(layers, "layers", at_least=1)
        self.layers = int(layers)
        self._without = checked_ingredients(without)
        self.learn_A, self.nonnegative = as_flag(learn_A, "learn_A"), as_flag(nonnegative, "nonnegative")
        self.real, self.joint = as_flag(real, "real"), as_flag(joint, "joint")
        self.A = learned_copy(as_operator(A)) if learn_A else as_operator(A)
        self.shape = checked_shape(shape, self.A)
        check_denoiser(denoiser, self.shape)
        if denoiser is not None and self.joint:
            raise ValueError("joint cannot be combined with denoiser: put the channels into shape")
        self.denoiser = denoiser
        dtype = checked_dtype(self.A)
        self.schedule = starting_schedule(
            self.A, self.layers, plain, step_size, lam, self._without, self.shape, denoiser is not None
        )
        self.schedule.to(self.A.device or torch.get_default_device(), real_dtype(dtype))
        if type(denoiser) is UNet:
            denoiser.to(self.schedule.base.device)
        self._add_step()
        self._ends_in_basis = False
        self.prior = self.fallback = None
        if as_flag(exchanges, "exchanges") and not self._is_adaptive:
            raise ValueError("exchanges needs the default form, without plain or shape")
        self.exchanges = new_part(self, "exchanges") if exchanges else None
        self._cache_frame()
        self.register_load_state_dict_post_hook(LearnedPPGA._cache_frame)

    def forward(self, b: Tensor, *, A: Any = None) -> Tensor:
        """Estimate signals `(..., n)` from measurements `(..., m)`.

        `A` replaces the network's own for this call, and gets its gradients.
        """
        return self._with(A)._run(b, first_layer=self.layers - 1)[0]

    def trajectory(self, b: Tensor, *, A: Any = None) -> Tensor:
        """The output of every layer, `(layers, ..., n)`, for measurements `(..., m)`."""
        return torch.stack(self._with(A)._run(b, first_layer=0))

    def fit_prior(self, signals: Any) -> "LearnedPPGA":
        """Learn the means, scales and correlations of your signals, which then guide every layer.

        This takes seconds and no gradients. It adds parameters, so call it before you make an optimiser. The
        network then expects signals in these units, and no longer scales with b.

        Args:
            signals: Examples of x, `(count, n)`.

        Returns:
            This network.
        """
        if not self._is_adaptive:
            raise ValueError("fit_prior needs the default form, without plain or shape")
        if self.basis is not None:
            signals = self.basis.adjoint(as_tensor(signals, "signals").to(self.schedule.base.device))
        fit_prior(self, signals)
        return self

    @classmethod
    def pretrained(cls, A: Any, name: str = "gaussian", **options: Any) -> "LearnedPPGA":
        """A trained network for this A, at any noise level.

        Args:
            A: As in the constructor.
            name: "gaussian" for incoherent matrices, "dct" for coherent ones such as an oversampled DCT, or
                "images" for the network that `recover` uses for pictures.
            options: The constructor's `learn_A`, `nonnegative`, `real` and `joint`. "images" needs `shape`,
                and takes a `denoiser` in place of its own.
        """
        check_choice(name, "name", _PRETRAINED)
        if name == "images" and options.get("shape") is None:
            raise ValueError('the network "images" needs shape, the sizes of a picture')
        stored, denoiser = read_model(shipped_file(name)), options.get("denoiser")
        if denoiser is not None and stored.denoiser is not None:
            stored = stored._replace(denoiser=state_of(denoiser), denoiser_name=name_of(denoiser))
        return cls._of(stored, name, as_operator(A), options)

    def save(self, path: str | os.PathLike[str], basis: Any = None) -> None:
        """Write the schedule and A to one file, atomically.

        An operator is stored as its matrix, or left out if that has over 2^24 entries: `load` then needs A.

        Args:
            path: The file.
            basis: For a network that was built on `A @ basis`: that very operator. The loaded network then
                returns signals, not their coefficients.
        """
        basis, A = self.basis if basis is None else basis, self.A
        if basis is not None:
            if getattr(A, "right", None) is not basis:
                raise ValueError("basis must be the operator that ends this network's A, as in A @ basis")
            A = cast(Operator, A.left)
        write_model(path, self._stored(A if can_be_explicit(A) else None, basis))

    @classmethod
    def load(cls, path: str | os.PathLike[str], A: Any = None, **options: Any) -> "LearnedPPGA":
        """Read a stored model. No code from the file is run.

        Args:
            path: A file from `save`, or the folder of a training run, or its `model.pt`.
            A: A matrix or operator to use in place of the stored one, which is loaded onto the CPU. For the
                default form it may have any shape, unless a prior is tied to its columns. A model with a
                basis returns signals; given `A @ basis`, it returns their coefficients.
            options: The constructor's `learn_A`, and its `nonnegative`, `real`, `joint` and `shape` in place
                of the stored ones. Filters that were trained on small images take a large one's `shape`.
                A model with your own `denoiser` needs one of its class, and gives it the stored weights.

        Raises:
            ValueError: The file is damaged, is no stored model, or comes from a newer version.
        """
        stored = read_model(os.path.join(path, "model.pt") if os.path.isdir(path) else path)
        return cls._of(stored, path, A, options)

    @classmethod
    def _of(cls, stored: StoredModel, path: object, A: Any, options: dict[str, Any]) -> "LearnedPPGA":
        if A is None and stored.matrix is None:
            raise ValueError(f"A is needed, as {path} holds a schedule but no matrix: use load(path, A=A)")
        A = as_operator(stored.matrix if A is None else A)
        basis = stored.basis
        ends_in_basis = basis is not None and not takes_coefficients(A, basis, stored.matrix)
        if basis is not None and ends_in_basis:
            if A.shape[1] != basis.shape[0]:
                raise ValueError(
                    f"A must take the {basis.shape[0]} entries of the model's basis, got shape {A.shape}"
                )
            A = A @ basis
        options = loading_options(stored, A, options)
        model = cls(A, stored.layers, plain=stored.plain, without=stored.without, **options)
        model._ends_in_basis = ends_in_basis
        try:
            model.schedule.load_state_dict(stored.schedule)
            load_parts(model, stored.parts or {})
        except RuntimeError as error:
            raise ValueError(
                f"{path} is damaged: its schedule does not fit the network it describes"
            ) from error
        model._cache_frames_of_parts()
        return model

    def extra_repr(self) -> str:
        options = {"learn_A": self.learn_A, "without": self._without, **self._options()}
        return f"layers={self.layers}" + "".join(
            f", {key}={value}" for key, value in options.items() if value
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_module(self)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """The state of a schedule says which optional parts go with it."""
        if f"{prefix}schedule.base" in state_dict:
            own = {key.removeprefix(prefix): state_dict[key] for key in state_dict if key.startswith(prefix)}
            adopt_parts(self, own)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _options(self) -> dict[str, Any]:
        shape = self.shape and list(self.shape)
        return {"nonnegative": self.nonnegative, "real": self.real, "joint": self.joint, "shape": shape}

    def _stored(self, A: Operator | None, basis: Operator | None = None) -> StoredModel:
        matrix = None
        if A is not None:
            dtype = torch.promote_types(self.schedule.base.dtype, A.dtype or self.schedule.base.dtype)
            matrix = A.matrix if isinstance(A, Dense) else A.to_dense(dtype=dtype)
            matrix = matrix.detach().cpu().clone()  # a view would drag its whole storage into the file
        schedule = {key: value.cpu() for key, value in self.schedule.state_dict().items()}
        parts = {key: value.cpu() for key, value in self.state_dict().items() if key.split(".")[0] in PARTS}
        plain = isinstance(self.schedule, PlainSchedule)
        return StoredModel(
            self.layers,
            plain,
            list(self._without),
            schedule,
            matrix,
            **self._options(),
            parts=parts,
            basis=basis,
            denoiser=None if self.denoiser is None else state_of(self.denoiser),
            denoiser_name="" if self.denoiser is None else name_of(self.denoiser),
        )

    def _with(self, A: Any) -> "LearnedPPGA":
        """This network for one call with another A. It shares the parameters, and its step's hooks."""
        if A is None:
            return self
        A, clone = as_operator(A), copy(self)
        A = in_place_of(self.A, A if self.basis is None else A @ self.basis)
        if self.prior is not None:
            check_suits_prior(A)
        parameters, buffers, modules = Members.of(self)
        Members(parameters, buffers, {**modules, "A": A, "step": copy(self.step)}).give_to(clone)
        clone._kept = dict.fromkeys(self._kept)
        return clone

    def _sharing_schedule(self, A: Any) -> "LearnedPPGA":
        """A network for another A that trains this one's parameters."""
        plain = isinstance(self.schedule, PlainSchedule)
        clone = LearnedPPGA(
            A, self.layers, plain=plain, without=self._without, denoiser=self.denoiser, **self._options()
        )
        for name in ("schedule", *PARTS):
            setattr(clone, name, getattr(self, name))
        clone._cache_frames_of_parts()
        return clone
