"""Where the public files are published, and how to read them."""

from pathlib import Path

import click
import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat, wavfile
from scipy.signal import resample_poly
from scipy.spatial.distance import cdist

# Each with the recording that is used
CELLS = {
    f"CAttached_Chen2013_GC6f_{cell}_mini.mat": recording
    for cell, recording in (("cell10_full", 0), ("cell3C_full", 1), ("cell4C", 0), ("cell7C_full", 0))
}
SOUNDS = tuple(
    f"{name}.wav"
    for name in ("a08_violin", "a18_bassoon", "a35_glockenspiel", "a42_accordion", "a60_piano_schubert")
)
AUDIO_RATE = 16_000
SET12 = tuple(f"{number:02}.png" for number in range(1, 13))
SET11 = tuple(
    f"{name}.tif"
    for name in (
        *("Monarch", "Parrots", "barbara", "boats", "cameraman", "fingerprint", "flinstones"),
        *("foreman", "house", "lena256", "peppers256"),
    )
)
PICTURES = [*SET12, "Levin09.mat", *SET11, "phi_0_25_1089.mat", "raw_data.mat"]

# For each file, its repository on GitHub and its folder there
SOURCES = {
    "100.dat": ("MIT-LCP/wfdb-python", "sample-data/"),
    "riboflavin.RData": ("cran/hdi", "data/"),
    **dict.fromkeys(
        CELLS, ("PTRRupprecht/Autocalibrated-spike-inference", "GT_autocalibration/DS09-GCaMP6f-m-V1/")
    ),
    "USGS_1995_Library.mat": ("ricardoborsoi/MUA_SparseUnmixing", ""),
    "samson_1.mat": ("ricardoborsoi/MUA_SparseUnmixing", "real_data/"),
    "spectral_library_samson.mat": ("ricardoborsoi/MUA_SparseUnmixing", "real_data/"),
    **dict.fromkeys(SOUNDS, ("rajmic/declipping2020_codes", "Sounds/")),
    "mobil.npy": ("PyLops/pylops", "testdata/deblending/"),
    **dict.fromkeys(SET12, ("cszn/DPIR", "testsets/set12/")),
    "Levin09.mat": ("cszn/DPIR", "kernels/"),
    **dict.fromkeys(SET11, ("jianzhangcs/ISTA-Net-PyTorch", "data/Set11/")),
    "phi_0_25_1089.mat": ("jianzhangcs/ISTA-Net-PyTorch", "sampling_matrix/"),
    "raw_data.mat": ("mchiew/SENSE-tutorial", ""),
}


def require(folder: Path, names: list[str]) -> None:
    """Name all that is missing at once, and before any work."""
    lines = [
        "{0}: https://github.com/{1}/blob/HEAD/{2}{0}".format(name, *SOURCES[name])
        for name in dict.fromkeys(names)
        if not (folder / name).is_file()
    ]
    if lines:
        raise click.ClickException("\n  ".join([f"Download these files into {folder}:", *lines]))


def ecg(path: Path) -> NDArray:
    """The first of two leads in WFDB's format 212, which packs two signed 12-bit samples into three bytes."""
    low, shared, _ = np.fromfile(path, np.uint8).reshape(-1, 3).T.astype(int)
    unsigned = low + 256 * (shared % 16)
    return (unsigned + 2048.0) % 4096 - 2048


def riboflavin(path: Path) -> tuple[NDArray, NDArray]:
    """Log expression `(samples, genes)`, and the log production rate."""
    import rdata

    # The frame has a matrix for a column, which pandas cannot hold.
    as_stored = dict.fromkeys(("data.frame", "AsIs"), lambda value, attributes: value)
    frame = rdata.read_rda(path, constructor_dict=as_stored)["riboflavin"]
    return np.array(frame["x"]), np.array(frame["y"])


def calcium(path: Path, recording: int) -> tuple[NDArray, NDArray, float]:
    """dF/F, the electrically recorded spikes since the frame before, and the seconds between frames."""
    fields = loadmat(path, simplify_cells=True)["CAttached"][recording]
    times = fields["fluo_time"]
    period = np.diff(times).mean()
    edges = np.append(times[0] - period, times)
    return fields["fluo_mean"], np.histogram(fields["events_AP"] / 10_000, edges)[0], period


def usgs(path: Path, degrees: float = 4.44) -> NDArray:
    """Spectra as columns, by rising wavelength, less each that is within `degrees` of one kept before it."""
    table = loadmat(path)["datalib"]
    spectra = table[table[:, 0].argsort(), 3:]  # the first three columns describe the bands
    is_close = cdist(spectra.T, spectra.T, "cosine") < 1 - np.cos(np.radians(degrees))
    kept: list[int] = []
    for column, neighbours in enumerate(is_close):
        if not neighbours[kept].any():
            kept.append(column)
    return spectra[:, kept]


def samson(scene: Path, library: Path) -> tuple[NDArray, NDArray]:
    """The library `(bands, spectra)`, and the pixels `(pixels, bands)` other than those it was taken from."""
    spectra, pixels = loadmat(library)["A"], loadmat(scene)["V"].T
    return spectra, pixels[cdist(pixels, spectra.T).min(1) > 1e-6]


def sound(path: Path) -> NDArray:
    """A 16-bit recording at `AUDIO_RATE`, with a full scale of 1."""
    rate, samples = wavfile.read(path)
    return resample_poly(samples / 2**15, AUDIO_RATE, rate)
