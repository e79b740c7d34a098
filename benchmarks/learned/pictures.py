"""The folder that `experiment=pretrained_images` trains on: `python -m benchmarks.learned.pictures`.

It holds photographs that are in the public domain or under CC0, each at three sizes, and generated pictures.
"""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import skimage.data
from PIL import Image
from scipy.ndimage import gaussian_filter

# Not camera or the Hubble deep field, which the benchmarks restore.
BUNDLED = (
    "astronaut",
    "brick",
    "chelsea",
    "coffee",
    "coins",
    "grass",
    "gravel",
    "immunohistochemistry",
    "rocket",
    "text",
)
# The others in that collection are drawn, or nearly blank.
BACKGROUNDS = (
    "beacon-street-sunset", "blue-periwinkle", "canyon-wren", "casa-mila", "high-trestle-trail",
    "lake-sherburne", "oakland-zoo-otters", "ocean-waves", "perched-osprey", "piazza-gae-aulenti",
    "roman-colosseum", "singaporean-cityscape", "tea-gardens", "the-spices-of-life",
)  # fmt: skip
GENERATED, SIDE, CROP = 30, 384, 96


def photographs(backgrounds: Path) -> Iterator[tuple[str, Image.Image]]:
    """The large ones are shrunk until their compression has left no trace."""
    sources = {name: (Image.fromarray(getattr(skimage.data, name)()), 1.0) for name in BUNDLED}
    sources |= {name: (Image.open(backgrounds / f"{name}.jpg"), 0.25) for name in BACKGROUNDS}
    for name, (picture, largest) in sources.items():
        for place, scale in enumerate((1, 0.7, 0.5)):
            size = [round(largest * scale * side) for side in picture.size]
            yield f"{name}_{place}", picture.convert("L").resize(size, Image.Resampling.BICUBIC)


def dead_leaves(random: np.random.Generator) -> Image.Image:
    """Shapes that hide one another, with sizes by a power law (Lee, Mumford and Huang, 2001)."""
    side = 2 * SIDE
    rows, columns = np.mgrid[:side, :side]
    places, canvas = columns + 1j * rows, np.full((side, side), 0.5)
    smallest = random.uniform(6, 40)
    for radius in np.minimum(smallest / np.sqrt(random.random(round((side / smallest) ** 2 / 4))), side / 3):
        centre = complex(*random.uniform(0, side, 2))
        box = tuple(
            slice(max(int(at - 2 * radius), 0), int(at + 2 * radius)) for at in (centre.imag, centre.real)
        )
        z = (places[box] - centre) * _direction(random) / radius
        power, thinness = random.choice([1.2, 2, 2, 8]), random.choice([1, 1, 2, 4, 16])
        inside = abs(z.real) ** power + abs(thinness * z.imag) ** power < 1
        canvas[box][inside] = _shading(z[inside], radius, random)
    canvas = gaussian_filter(canvas, random.uniform(0.3, 1.6)).reshape(SIDE, 2, SIDE, 2).mean((1, 3))
    return Image.fromarray((255 * canvas.clip(0, 1)).round().astype(np.uint8))


def _shading(z: np.ndarray, radius: float, random: np.random.Generator) -> np.ndarray:
    """A grey level and a slope. A third of the shapes also have curved stripes, or two sets that cross."""
    grey = random.beta(2, 2) + random.normal(0, 0.12) * (z * _direction(random)).real
    for _ in range(random.choice([0, 0, 0, 0, 1, 1, 2])):
        across = (z * _direction(random) + random.normal(0, 0.15) * z**2).real
        wave = np.sin(2 * np.pi * across * radius / (5 * 8 ** random.random()))
        grey = grey + random.uniform(0.02, 0.2) * np.tanh(random.uniform(1, 3) * wave)
    return grey


def _direction(random: np.random.Generator) -> complex:
    return np.exp(2j * np.pi * random.random())


@click.command()
@click.argument("backgrounds", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
def main(backgrounds: Path, folder: Path) -> None:
    """Fill FOLDER. BACKGROUNDS is that folder of github.com/BuddiesOfBudgie/budgie-backgrounds."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, picture in photographs(backgrounds):
        if min(picture.size) >= CROP:
            picture.save(folder / f"{name}.png")
    for seed in range(GENERATED):
        dead_leaves(np.random.default_rng(seed)).save(folder / f"generated_{seed}.png")


if __name__ == "__main__":
    main()
