"""Time a compiled PPGAStep and a compiled layer of LearnedPPGA against their two bare matrix products.

python -m benchmarks.learned.layer_speed [--device cuda] [--batch 1024]
"""

import argparse
import statistics
import time
from collections.abc import Callable

import torch

import torchl1l2 as tl
from torchl1l2.common.tensors import norm
from torchl1l2.nn._adaptive import advance, begin

Work = Callable[[], object]


def workloads(m: int, n: int, batch: int, device: torch.device, backend: str = "inductor") -> dict[str, Work]:
    """Each takes one step from the same point, part of the way to the solution."""
    A, b, _ = (
        part.to(device, torch.float32)
        for part in tl.problems.gaussian(m, n, n // 10, noise=0.01, batch=batch)
    )
    model = tl.LearnedPPGA(A)
    frame = model._make_frame("layers")
    b = b / norm(b)
    context, state = begin(frame, frame.rotate(b))
    for layer in range(3):
        state = advance(model.step, model.schedule, layer, context, state, ())
    x, step_size = state.x, float(model.A.norm()) ** -2
    compiled_step = torch.compile(tl.PPGAStep(A), fullgraph=True, backend=backend)
    compiled_layer = torch.compile(advance, fullgraph=True, backend=backend)
    return {
        "two matrix products": lambda: (x @ A.T) @ A,
        "compiled PPGAStep": lambda: compiled_step(x, b, step_size, 0.01),
        "compiled LearnedPPGA layer": lambda: compiled_layer(
            model.step, model.schedule, 3, context, state, ()
        ),
    }


def median_seconds(
    works: dict[str, Work], device: torch.device, repeats: int, clock: Callable[[], float]
) -> dict[str, float]:
    """The workloads take turns, so that a change in the machine's load touches them all alike."""
    warm_up = 3
    times: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(warm_up + repeats):
        for name, work in works.items():
            start = clock()
            work()
            if device.type != "cpu":
                torch.accelerator.synchronize(device)
            times[name].append(clock() - start)
    return {name: statistics.median(values[warm_up:]) for name, values in times.items()}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--shape", type=int, nargs=2, default=(250, 500), metavar=("M", "N"))
    parser.add_argument("--repeats", type=int, default=100)
    parser.add_argument("--backend", default="inductor", help="for torch.compile")
    parser.add_argument("--cpu-time", action="store_true", help="count processor time, for a busy machine")
    args = parser.parse_args(argv)
    with torch.no_grad():
        works = workloads(*args.shape, args.batch, args.device, args.backend)
        seconds = median_seconds(
            works, args.device, args.repeats, time.process_time if args.cpu_time else time.perf_counter
        )
    print(
        f"{args.shape[0]} x {args.shape[1]}, batch {args.batch}, float32, {args.device}, "
        f"{torch.get_num_threads()} threads\n"
    )
    print("| | ms | ratio |\n| --- | ---: | ---: |")
    for name, value in seconds.items():
        print(f"| {name} | {1e3 * value:.2f} | {value / seconds['two matrix products']:.2f} |")


if __name__ == "__main__":
    main()
