"""Turn the model of `experiment=pretrained_images` into the package's: in half precision, and without its A.

python -m benchmarks.learned.ship_images RUN/model.pt torchl1l2/nn/pretrained/images.pt
"""

import click

from torchl1l2.nn._storage import read_model, write_model


@click.command()
@click.argument("source", type=click.Path(exists=True, dir_okay=False))
@click.argument("target", type=click.Path(dir_okay=False))
def main(source: str, target: str) -> None:
    model = read_model(source)
    assert model.denoiser is not None
    halved = {name: weights.half() for name, weights in model.denoiser.items()}
    write_model(target, model._replace(denoiser=halved, matrix=None, real=False))


if __name__ == "__main__":
    main()
