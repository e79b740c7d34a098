"""Run an `image` command: check the request and read the files, and only then wait for torch."""

from dataclasses import replace

import click
import numpy as np

from ...common.files import atomic_write
from ...io.images import IMAGE_FORMATS, check_fits, holds_alpha, is_array, stored_depth, write_image
from ...io.raster import Raster
from ...io.source import describe
from ...io.write import check_output
from . import _deblur, _denoise, _fourier, _inpaint
from ._request import Request
from ._task import Task

_POSE = {"denoise": _denoise.pose, "inpaint": _inpaint.pose, "deblur": _deblur.pose, "fourier": _fourier.pose}
_USUAL_WHITES = (1, 255)
_DIMMEST, _OVERSHOOT = 0.25, 0.15  # of such a white: the least peak, and how far an estimate strays past it


def run(command: str, request: Request) -> bool:
    """Do the work, and return whether the result fits the data."""
    inputs = [path for path in (request.input_file, request.mask, request.kernel) if path]
    check_output(request.output, "--output", IMAGE_FORMATS, inputs)
    task = _POSE[command](request)
    check_fits(request.output, "--output", task.like)

    x, noise, converged, causes = _solve(request, task)
    origin = "estimated" if task.noise is None else "given"
    if task.noise is None and noise < task.like.loss:  # compression's errors are not white, so it misses them
        x, noise, converged, causes = _solve(request, task._replace(noise=task.like.loss))
        origin = "from the JPEG's quality"
    if not np.isfinite(x).all():  # a picture would hide it as black
        raise click.ClickException("the reconstruction holds NaN or inf, so nothing was written")
    planes, done = task.finish(x)
    result, storage = _for_output(request, replace(task.like, values=task.like.laid_out(planes)), task.bounds)
    with atomic_write(request.output) as scratch:
        write_image(scratch, result)
    if not request.quiet:
        level = f"noise {noise:.3g}, {origin}"
        facts = [done] if task.noise == 0 and request.noise is None else [done, level]
        click.echo(f"Wrote {request.output} ({describe(result.values.shape)}, {storage}): {'; '.join(facts)}")
    if causes:
        click.echo(f"Warning: the image {'; '.join(causes)}", err=True)
    return converged


def _solve(request: Request, task: Task) -> tuple[np.ndarray, float, bool, list[str]]:
    import torch

    from ...recovery import recover
    from .._running import convergence_causes, find_device

    b = torch.from_numpy(task.b)
    device = find_device(request.device, (b.dtype,))
    with convergence_causes() as causes:
        found = recover(
            task.operator().to(device),
            b.to(device),
            shape=tuple(size for size in task.shape if size > 1) or 1,
            noise=task.noise,
            bounds=task.bounds,
            real=request.real,
            robust=request.robust,
            progress=not request.quiet,
        )
    return found.x.numpy(force=True).reshape(task.shape), float(found.noise), bool(found.converged), [*causes]


def _for_output(request: Request, image: Raster, bounds: tuple[float, float] | None) -> tuple[Raster, str]:
    """The image in the units of the output's format, and words for how it is stored."""
    values, depth = image.values, stored_depth(request.output, image.depth)
    words = []
    if np.iscomplexobj(values) and not is_array(request.output):
        values = abs(values)
        words.append("magnitude")
    if depth is None:
        words.append(str(values.dtype) if is_array(request.output) else "float32")
    else:
        words.append(f"{depth}-bit")
        # Integers that keep their depth keep their units.
        if depth != image.depth:
            black, white = bounds or _black_and_white(values)
            values = (values - black) / (white - black) * (2**depth - 1)
            words.append(f"from {black:.5g} to {white:.5g}")
    if image.alpha is not None and not holds_alpha(request.output, depth):
        words.append("without its transparency")
    return replace(image, values=values, depth=depth), ", ".join(words)


def _black_and_white(values: np.ndarray) -> tuple[float, float]:
    """For floats, which have no range of their own: a usual one if they suit it, or else all they span."""
    low, high = float(values.min()), float(values.max())
    for white in _USUAL_WHITES:
        if low >= -_OVERSHOOT * white and _DIMMEST * white <= high <= (1 + _OVERSHOOT) * white:
            return 0, white
    low = min(low, 0)
    return low, high if high > low else low + 1
