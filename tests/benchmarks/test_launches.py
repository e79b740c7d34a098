import pytest
import torch

from benchmarks._launches import Launches

x = torch.arange(4.0)
mask, order = x > 1, torch.tensor([1, 0])


@pytest.mark.parametrize(
    ("work", "launches", "waits"),
    [
        (lambda: x[1:].view(3, 1).mT, 0, 0),
        (lambda: (x * x).sum(), 2, 0),
        (lambda: x[order], 1, 0),
        (lambda: x[mask], 1, 1),
        (lambda: mask.nonzero(), 1, 1),
        (lambda: bool(mask.any()), 2, 1),
        (lambda: x[0].item(), 1, 1),
        (x.tolist, 0, 1),
    ],
)
def test_counts(work, launches, waits):
    with Launches() as count:
        work()
    work()
    assert (count.launches, count.waits) == (launches, waits)
