"""Find the network that --model names."""

import shlex
from pathlib import Path

from ..io.source import Source
from ..nn import LearnedPPGA
from ..operators import Operator


def load_network(model: str, A: Operator) -> LearnedPPGA:
    """A file, else a pretrained schedule, else the folder of a run."""
    path = Path(model)
    of_run = path / "model.pt"
    if path.is_file():
        return LearnedPPGA.load(path, A=A)
    try:
        network = LearnedPPGA.pretrained(A, model)
    except ValueError as error:
        if of_run.is_file():
            return LearnedPPGA.load(of_run, A=A)
        if path.is_dir():
            raise ValueError(f"--model {model} is a folder with no model.pt{_advice(path)}") from error
        raise ValueError(
            f"--model {model} is not a file or a folder; as a pretrained schedule: {error}"
        ) from error
    if of_run.is_file():
        Source(path).note(f"took the pretrained schedule; for the run in this folder, pass --model ./{model}")
    return network


def _advice(folder: Path) -> str:
    if (folder / "config.yaml").is_file():
        return f"; finish the run with: torchl1l2 train {shlex.quote(f'resume={folder}')}"
    runs = sorted(folder.glob("*/model.pt"))
    return f"; name one of the runs in it, such as {runs[0].parent}" if runs else ""
