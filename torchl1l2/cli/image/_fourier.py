"""Fourier samples, in whichever of the usual conventions they were saved."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ...io.images import is_array, read_image
from ...io.raster import Raster
from ...io.source import Source
from ._coils import coil_axis, sensitivities
from ._masks import read_mask
from ._request import Request
from ._task import Task, share

if TYPE_CHECKING:
    from ...operators import Operator

_CLEAR_LEAN = 0.25  # an image's spectrum leans by nearly 1, and that of a few points by nearly 0
_DARK_BORDER = 3  # times darker than the middle: an object on an empty background


def pose(request: Request) -> Task:
    spectrum = _read_spectrum(request.input_source)
    if request.value_range and not request.real:
        raise ValueError("--range bounds a real image, so it needs --real")
    coils = coil_axis(request.input_source, spectrum, request.coils)
    if coils is not None:
        spectrum = Raster(np.moveaxis(spectrum.values, coils, 0))
    sampled = _sampled(request, spectrum)
    planes, axes = (
        np.where(sampled, spectrum.planes, 0),
        (0, 1, 2) if spectrum.is_volume and coils is None else (1, 2),
    )
    centred = _is_centred(request.input_source, planes, axes) if request.centred is None else request.centred
    if centred:
        planes, sampled = np.fft.ifftshift(planes, axes), np.fft.ifftshift(sampled, axes)
    if not sampled[0, 0, 0]:
        request.input_source.note("the zero frequency is not sampled, so the mean brightness is unknown")
    origin = request.origin or (_find_origin(planes, axes) if centred else "corner")
    if origin == "middle":  # before solving, or the image's seam would run through the object
        planes = _shifted(planes, axes)
    layout = f"--{'centred' if centred else 'corner'} --origin {origin}"
    root = math.sqrt(math.prod(planes.shape[axis] for axis in axes))
    unit = {"ortho": 1.0, "backward": root, "forward": 1 / root}[request.norm]

    if coils is not None:
        return _from_coils(request, planes, sampled.max(0), unit, layout)

    def operator() -> "Operator":
        from ...operators import FFT, BlockDiagonal

        if spectrum.is_volume:
            return unit * FFT(sampled.shape, sampled)
        return unit * BlockDiagonal([FFT(plane.shape, plane) for plane in sampled])

    def finish(x: np.ndarray) -> tuple[np.ndarray, str]:
        return x, f"from {share(sampled)} of k-space, read as {layout}"

    return Task(spectrum, planes.shape, operator, planes[sampled], request.noise, request.value_range, finish)


def _from_coils(request: Request, planes: np.ndarray, sampled: np.ndarray, unit: float, layout: str) -> Task:
    maps, b = sensitivities(request.input_source, planes, sampled), planes[:, sampled].ravel()

    def operator() -> "Operator":
        from ...operators import MultiCoil

        return unit * MultiCoil(maps, sampled)

    def finish(x: np.ndarray) -> tuple[np.ndarray, str]:
        return x, f"from {share(sampled)} of k-space in {len(maps)} coils, read as --coils {layout}"

    return Task(
        Raster(planes[0]), (1, *sampled.shape), operator, b, request.noise, request.value_range, finish
    )


def _read_spectrum(source: Source) -> Raster:
    if not is_array(source.path):
        raise source.error(
            "Fourier data must be a complex array, such as .npy or .mat; a picture has no phase"
        )
    values = read_image(source).values
    if not np.iscomplexobj(values):
        if values.ndim == 3 and 2 in (values.shape[0], values.shape[-1]):  # as PyTorch programs store it
            real, imaginary = Raster(values).planes[:2]
            values = real + 1j * imaginary
        else:
            source.note("holds real numbers; if they are magnitudes, the image cannot be recovered from them")
    return Raster(values.astype(np.promote_types(values.dtype, np.complex64)))


def _sampled(request: Request, spectrum: Raster) -> np.ndarray:
    sampled, mask = ~np.isnan(spectrum.planes), request.mask_source
    is_filled = sampled & (spectrum.planes != 0)
    if not is_filled.any(axis=None if spectrum.is_volume else (1, 2)).all():
        raise request.input_source.error("holds only zeros and NaNs, in one channel at least")
    if mask is None:
        return is_filled
    sampled &= read_mask(mask, spectrum, allows_lines=True) != request.invert_mask
    # A few true samples may be 0. If many are, while others lie outside the mask, the two do not match.
    stray, empty = (is_filled & ~sampled).sum(), (sampled & ~is_filled).sum()
    if not (sampled & is_filled).any() or (stray and empty > sampled.sum() / 10):
        raise mask.error(
            f"does not match the samples in {request.input_file}; it must be laid out like them, and white "
            "where they are (or black, with --invert-mask)"
        )
    return sampled


def _is_centred(source: Source, planes: np.ndarray, axes: tuple[int, ...]) -> bool:
    """An image's energy gathers round the zero frequency."""
    energy = (abs(planes) / abs(planes).max()) ** 2
    leans = [
        np.average(np.cos(2 * np.pi * np.fft.fftfreq(size)), weights=np.moveaxis(energy, axis, 0).sum((1, 2)))
        for axis in axes
        if (size := planes.shape[axis]) > 1
    ]
    if leans and max(leans) < -_CLEAR_LEAN:
        return True
    if all(lean > _CLEAR_LEAN for lean in leans):
        return False
    raise source.error("does not show where its zero frequency is; pass --centred or --corner")


def _find_origin(planes: np.ndarray, axes: tuple[int, ...]) -> str:
    """The wrong origin swaps the image's halves. Its true border is empty, or else is where it jumps."""
    rough = abs(np.fft.ifftn(planes, axes=axes))
    levels, jumps = np.zeros(2), np.zeros(2)
    for axis in axes:
        size = rough.shape[axis]
        for candidate, border in enumerate((0, (size + 1) // 2)):
            before, after = (rough.take(place, axis, mode="wrap") for place in (border - 1, border))
            levels[candidate] += (before + after).mean()
            jumps[candidate] += abs(before - after).mean()
    is_on_black = levels.max() > _DARK_BORDER * levels.min()
    return ("corner", "middle")[levels.argmin() if is_on_black else jumps.argmax()]


def _shifted(planes: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """The spectrum of the image after `fftshift`."""
    for axis in axes:
        size = planes.shape[axis]
        ramp = np.exp(-2j * np.pi * np.fft.fftfreq(size) * (size // 2)).astype(planes.dtype)
        planes = planes * ramp.reshape(-1, *[1] * (2 - axis))
    return planes
