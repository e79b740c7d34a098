"""Run `recover` or a trained network on a batch, and put the result into words."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..operators import Operator, as_operator
from ._request import Request
from ._running import convergence_causes, find_device

if TYPE_CHECKING:
    from ..recovery import Recovery

_PROBLEMS_PER_PASS = 256


class Outcome(NamedTuple):
    """`x` is `(batch, n)` and `fitted`, which is `A x`, is `(batch, m)`."""

    x: np.ndarray
    fitted: np.ndarray
    summary: str
    warning: str | None
    converged: bool


@torch.no_grad()
def solve_all(request: Request, A: Any, measurements: np.ndarray) -> Outcome:
    """Solve for each row of `measurements`."""
    b = torch.from_numpy(measurements)
    operator = as_operator(A)
    device = find_device(request.device, (b.dtype, operator.dtype or b.dtype))
    operator, b = operator.to(device), b.to(device)
    if request.model is None:
        result, warning = _search(request, operator, b)
        x, details, converged = result.x, _details(request, result), bool(result.converged.all())
    else:
        x, details = _infer(request.model, operator, b, request.quiet), {"model": request.model}
        warning, converged = None, True

    fitted = operator(x).cpu().numpy()
    residual = _lengths(fitted - measurements)
    relative = residual / np.maximum(_lengths(measurements), np.finfo(float).tiny)
    lines = {
        "problems": f"{len(b)}, with A of {operator.shape[0]} x {operator.shape[1]}",
        "non-zeros": _spread(x.count_nonzero(-1).cpu().numpy(), ".0f"),
        "residual": _spread(residual),
        "residual / |b|": _spread(relative),
        **details,
    }
    summary = "\n".join(f"{name:<16}{text}" for name, text in lines.items())
    return Outcome(x.numpy(force=True), fitted, summary, warning, converged)


def _search(request: Request, A: Operator, b: Tensor) -> tuple["Recovery", str | None]:
    from ..recovery import recover

    with convergence_causes() as causes:
        result = recover(A, b, progress=not request.quiet, **request.search_options)
    return result, "; ".join(_cause(*pair, len(b)) for pair in causes.items()) or None


def _details(request: Request, result: "Recovery") -> dict[str, str]:
    return {
        "noise level": f"{_spread(result.noise.cpu().numpy())}, "
        + ("estimated" if request.noise is None else "given"),
        "exact": f"{result.exact.sum()} of {len(result.x)}",
        "unconverged": f"{(~result.converged).sum()} of {len(result.x)}",
    }


def _cause(text: str, problems: list[int], total: int) -> str:
    """A warning's cause and remedy, in terms of the command's options."""
    which = ", ".join(str(place + 1) for place in problems[:10]) + ", ..." * (len(problems) > 10)
    return f"problem{'s' * (len(problems) > 1)} {which} of {total} {text}"


def _infer(model: str, A: Operator, b: Tensor, quiet: bool) -> Tensor:
    from ..nn import LearnedPPGA

    if Path(model).is_file():
        network = LearnedPPGA.load(model, A=A)
    else:
        try:
            network = LearnedPPGA.pretrained(A, model)
        except ValueError as error:
            raise ValueError(f"--model {model} is not a file; as a pretrained schedule: {error}") from error
    network = network.to(b.device).eval()
    signals = []
    with tqdm(total=len(b), unit="problem", delay=1, leave=False, disable=quiet) as bar:
        for part in b.split(_PROBLEMS_PER_PASS):
            signals.append(network(part))
            bar.update(len(part))
    return torch.cat(signals)


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.hypot.reduce(abs(vectors), axis=-1, dtype=float)  # squares could overflow


def _spread(values: np.ndarray, style: str = ".3g") -> str:
    low, middle, high = (format(value, style) for value in np.quantile(values, [0, 0.5, 1]))
    return low if low == high else f"median {middle} ({low} to {high})"
