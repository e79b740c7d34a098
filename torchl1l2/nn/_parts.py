"""The parts that only some networks have. A stored state says which, so that it loads into any of them."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..common.checks import check_finite
from ..common.tensors import as_tensor, in_precision, squared
from ..operators import Operator
from ._exchanges import Exchanges
from ._fallback import Fallback
from ._prior import Prior
from .clusters import Clusters, room_for_clusters

PARTS = ("prior", "exchanges", "fallback")
_HELD_OUT = 32  # signals, roughly, but at most a quarter
_TRUSTS = (0.0, 0.0, 0.0), (4.0, 4.0, 0.0)  # a prior at its word, and one that is taken to be 50 times vaguer
_CLUSTER_KEYS = ("means", "scales", "directions", "shares")


def fit_prior(network: Any, signals: Any) -> None:
    """The layers trust it only if that helps on signals that were held out, as it does not on sparse ones."""
    A, like = network._lent_A(), network.schedule.base
    signals, n = as_tensor(signals, "signals").detach().to_dense(), A.shape[1]
    if signals.ndim != 2 or signals.shape[1] != n or len(signals) < 2:
        raise ValueError(f"signals must have shape (count, {n}) with count >= 2, got {tuple(signals.shape)}")
    check_finite(signals, "signals")
    if not signals.any():
        raise ValueError("signals must not all be zero")
    check_suits_prior(A)
    signals = in_precision(signals.cpu(), like.dtype)

    def set_prior(examples: Tensor) -> None:
        clusters = Clusters.fitted(examples, A.shape[0]).to(like.device)
        network.prior = _checked_prior(clusters, A, network.layers, network._is_real)
        network.fallback = None  # the prior's own linear estimates take its place
        network._cache_frames_of_parts()

    stride, trust = max(4, len(signals) // _HELD_OUT), _TRUSTS[0]
    is_held = torch.arange(len(signals), device="cpu") % stride == stride - 1
    if is_held.any() and signals[~is_held].any():
        set_prior(signals[~is_held])
        trust = min(_TRUSTS, key=partial(_error_at, network, signals[is_held].to(like.device)))
    set_prior(signals)
    network.prior.trust.data[:] = like.new_tensor(trust)


@torch.no_grad()
def _error_at(network: Any, x: Tensor, trust: tuple[float, ...]) -> float:
    network.prior.trust[:] = network.prior.trust.new_tensor(trust)
    found = network(network.A(x).unsqueeze(-2))[:, 0]  # with an axis for the channels of a joint network
    return float(squared(found - (x if network.basis is None else network.basis(x))).sum())


def adopt_parts(network: Any, state: dict[str, Any]) -> None:
    """Give the network the parts that `state` has, and no others. One that fits keeps its parameters."""
    for name in PARTS:
        shapes = {key.partition(".")[2]: state[key].shape for key in state if key.startswith(f"{name}.")}
        part = getattr(network, name)
        if not shapes or not network._is_adaptive:
            setattr(network, name, None)
        elif part is None or shapes != {key: value.shape for key, value in part.state_dict().items()}:
            setattr(
                network, name, _prior_like(network, state) if name == "prior" else new_part(network, name)
            )


def new_part(network: Any, name: str) -> Any:
    part, like = Exchanges(network.layers) if name == "exchanges" else Fallback(), network.schedule.base
    return part.to(like.device, like.dtype)


def load_parts(network: Any, state: dict[str, Tensor]) -> None:
    adopt_parts(network, state)
    parts = {name: getattr(network, name) for name in PARTS}
    nn.ModuleDict({name: part for name, part in parts.items() if part is not None}).load_state_dict(state)


def _prior_like(network: Any, state: dict[str, Any]) -> Prior | None:
    """None if the state lacks some of it, which loading then reports."""
    like, keys = network.schedule.base, [f"prior.clusters.{key}" for key in _CLUSTER_KEYS]
    if any(key not in state for key in keys):
        return None
    tensors = [state[key] for key in keys]
    clusters = Clusters(
        *(in_precision(tensor.detach(), like.dtype).to(like.device, copy=True) for tensor in tensors)
    )
    return _checked_prior(clusters, network._lent_A(), network.layers, network._is_real)


def _checked_prior(clusters: Clusters, A: Operator, layers: int, is_real: bool) -> Prior:
    n = clusters.means.shape[1]
    if n != A.shape[1]:
        raise ValueError(
            f"A must take the {n} entries of the signals that the model knows, got shape {A.shape}"
        )
    if is_real and clusters.means.is_complex():
        raise ValueError("real and nonnegative need a prior of real signals, but these are complex")
    check_suits_prior(A)
    return Prior(clusters, layers)


def check_suits_prior(A: Operator) -> None:
    if A.batch_shape:
        raise ValueError(f"a prior needs one A for all problems, got a batch of shape {A.batch_shape}")
    if not room_for_clusters(*A.shape):
        raise ValueError(
            f"A of shape {A.shape} is too large for a prior; for images and recordings, use shape instead"
        )
