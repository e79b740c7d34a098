"""Run `recover` or a trained network on a batch, and put the result into words."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..io.source import Source
from ..operators import Operator, as_operator
from ._problems import Problems
from ._request import Request
from ._running import convergence_causes, find_device

if TYPE_CHECKING:  # at run time it is imported where needed, as --model does without it
    from ..recovery import Recovery

_PROBLEMS_PER_PASS = 256
_BASELINE_FOUND = "x allows for a baseline, but the residual and plot include it; --intercept fits an offset"
_NOTHING_FOUND = (
    "x is 0, as nothing stood clear of the noise; check that A measured this b, with its rows in this order"
)


class Outcome(NamedTuple):
    """Arrays have a flat batch first. `fitted` is `A x`, plus the intercept if there is one."""

    x: np.ndarray
    fitted: np.ndarray
    intercept: np.ndarray | None
    outliers: np.ndarray | None
    summary: str
    warning: str | None
    converged: bool
    std: np.ndarray | None = None
    inclusion: np.ndarray | None = None


@torch.no_grad()
def solve_all(request: Request, problems: Problems) -> Outcome:
    b = torch.from_numpy(problems.b)
    operator = as_operator(problems.A)
    device = find_device(request.device, (b.dtype, operator.dtype or b.dtype))
    operator, b = operator.to(device), b.to(device)
    intercept = outliers = None
    spread: list[np.ndarray] = []
    if request.model is None:
        result, warning = _search(request, problems, operator, b)
        x, details, converged = result.x, _details(request, result), bool(result.converged.all())
        if not x.any() and b.any():
            Source(request.b_file).note(_NOTHING_FOUND)
        if "baseline" in details.get("noise model", ""):
            Source(request.b_file).note(_BASELINE_FOUND)
        if result.intercept is not None:
            intercept = result.intercept.numpy(force=True).ravel()
        if result.outliers is not None:
            outliers = result.outliers.numpy(force=True).reshape(b.shape)
        spread = [
            each.numpy(force=True).reshape(len(b), -1)
            for each in (result.std, result.inclusion)
            if each is not None
        ]
    else:
        x, details = _infer(request, problems, operator, b), {"model": request.model}
        warning, converged = None, True

    x = x.reshape(len(b), -1)
    fitted = operator(x).cpu().numpy() + (0 if intercept is None else intercept[:, None])
    weights = problems.full_weights * (True if outliers is None else ~outliers)
    seen = (
        [fitted, problems.b]
        if request.clipped is None
        else [each.clip(*request.clipped) for each in (fitted, problems.b)]
    )
    residual = _lengths(weights * (seen[0] - seen[1]))
    relative = residual / np.maximum(_lengths(weights * problems.b), np.finfo(float).tiny)
    lines = {
        "problems": f"{len(b)}, with A of {operator.shape[0]} x {operator.shape[1]}",
        "non-zeros": _spread(x.count_nonzero(-1).cpu().numpy(), ".0f"),
        **_about_measurements(problems, intercept, outliers),
        "residual": _spread(residual),
        "residual / |b|": _spread(relative),
        **details,
    }
    summary = "\n".join(f"{name:<16}{text}" for name, text in lines.items())
    return Outcome(x.numpy(force=True), fitted, intercept, outliers, summary, warning, converged, *spread)


def _search(request: Request, problems: Problems, A: Operator, b: Tensor) -> tuple["Recovery", str | None]:
    from ..recovery import recover

    weights, n = problems.weights, A.shape[1]
    if max(request.free, default=0) > n:
        raise ValueError(f"--free {max(request.free)} is not among the {n} columns of {request.a_file}")
    if request.joint:  # only the last axis of the batch shares a support
        b = b.reshape(*problems.batch_shape, -1)
        weights = weights if weights is None or weights.ndim == 1 else weights.reshape(b.shape)
    with convergence_causes() as causes:
        result = recover(
            A,
            b,
            row_weights=weights,
            groups=problems.groups,
            free=[column - 1 for column in request.free],
            progress=not request.quiet,
            **request.search_options,
        )
    return result, "; ".join(_cause(*pair, len(problems.b)) for pair in causes.items()) or None


def _about_measurements(
    problems: Problems, intercept: np.ndarray | None, outliers: np.ndarray | None
) -> dict[str, str]:
    lines = {}
    if intercept is not None and np.iscomplexobj(intercept) and len(intercept) > 1:
        lines["|intercept|"] = _spread(abs(intercept), ".6g")
    elif intercept is not None:
        lines["intercept"] = _spread(intercept, ".6g") if len(intercept) > 1 else f"{intercept.item():.6g}"
    if problems.weights is not None:
        lines["missing"] = _share(problems.full_weights == 0)
    if outliers is not None:
        lines["outliers"] = _share(outliers)
        if len(outliers) == 1 and outliers.any():
            lines["outliers"] += f": {_numbered(np.flatnonzero(outliers).tolist())}"
    return lines


def _details(request: Request, result: "Recovery") -> dict[str, str]:
    return {
        "noise level": f"{_spread(result.noise.cpu().numpy())}, "
        + ("estimated" if request.noise is None else "given"),
        **_noise_models(result),
        **_uncertainties(result),
        "method": _methods(result),
        "exact": _share(result.exact.cpu().numpy()),
        "unconverged": _share(~result.converged.cpu().numpy()),
    }


def _noise_models(result: "Recovery") -> dict[str, str]:
    """No line for white noise."""
    from ..noise import NOISES

    assert result.noise_model is not None
    counts = {str(kind.name).lower(): int((result.noise_model & kind).count_nonzero()) for kind in NOISES}
    is_batch = result.noise_model.numel() > 1
    found = [f"{name} ({count})" if is_batch else name for name, count in counts.items() if count]
    return {"noise model": ", ".join(found)} if found else {}


def _uncertainties(result: "Recovery") -> dict[str, str]:
    if result.std is None or result.inclusion is None or not result.x.any():
        return {}
    std, inclusion = (field[result.x != 0].cpu().numpy() for field in (result.std, result.inclusion))
    return {
        "std": f"{_spread(std)}, of the non-zeros",
        "inclusion": f"{_spread(inclusion, '.2f')}, of the non-zeros",
    }


def _methods(result: "Recovery") -> str:
    from ..recovery import Method

    assert result.method is not None
    counts = {kind.name.lower().replace("_", " "): int((result.method == kind).sum()) for kind in Method}
    used = {name: count for name, count in counts.items() if count}
    return ", ".join(f"{name} ({count})" if len(used) > 1 else name for name, count in used.items())


def _cause(text: str, problems: list[int], total: int) -> str:
    """A warning's cause and remedy, in terms of the command's options."""
    return f"problem{'s' * (len(problems) > 1)} {_numbered(problems)} of {total} {text}"


def _numbered(places: list[int]) -> str:
    """The first few, counted from 1."""
    return ", ".join(str(place + 1) for place in places[:10]) + ", ..." * (len(places) > 10)


def _share(is_counted: np.ndarray) -> str:
    return f"{is_counted.sum()} of {is_counted.size}"


def _infer(request: Request, problems: Problems, A: Operator, b: Tensor) -> Tensor:
    from ._model import load_network

    assert request.model is not None
    network = load_network(request.model, A, **request.network_options).to(b.device).eval()
    if network.joint:  # only the last axis of the batch shares a support
        b = b.reshape(-1, *(problems.batch_shape[-1:] or [1]), b.shape[-1])
    signals = []
    with tqdm(total=len(b), unit="problem", delay=1, leave=False, disable=request.quiet) as bar:
        for part in b.split(_PROBLEMS_PER_PASS):
            signals.append(network(part))
            bar.update(len(part))
    return torch.cat(signals)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(abs(vectors), axis=-1, dtype=float)  # squares could overflow


def _spread(values: np.ndarray, style: str = ".3g") -> str:
    low, middle, high = (format(value, style) for value in np.quantile(values, [0, 0.5, 1]))
    return low if low == high else f"median {middle} ({low} to {high})"
