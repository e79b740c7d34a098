"""Count, on a CPU, what a computation would cost a GPU in kernel launches and in waits of the host."""

from contextlib import ExitStack

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# Operations whose result, or its shape, the host must have before it can go on.
_WAITING_OPERATIONS = frozenset(
    {
        "_local_scalar_dense",  # item, bool, int and float
        "_linalg_check_errors",
        "_unique2",
        "allclose",
        "bincount",
        "equal",
        "masked_select",
        "nonzero",
        "unique_consecutive",
        "unique_dim",
    }
)
# These read their solver's error code on the host, out of the dispatch mode's sight.
_CHECKED_FACTORISATIONS = frozenset({"_linalg_eigh", "_linalg_svd", "linalg_lstsq", "linalg_pinv"})
# On a CPU these read memory directly, and never reach the dispatcher.
_READS = frozenset({"tolist", "numpy", "__array__"})


class Launches:
    """Within `with Launches() as count:`, add up `count.launches` and `count.waits`.

    A launch is one ATen operation that is not a view. A GPU may need several kernels for one, or none.
    """

    def __init__(self) -> None:
        self.launches = self.waits = 0

    def __enter__(self) -> "Launches":
        self._modes = ExitStack()
        self._modes.enter_context(_Reads(self))
        self._modes.enter_context(_Operations(self))
        return self

    def __exit__(self, *error: object) -> None:
        self._modes.close()


class _Operations(TorchDispatchMode):
    def __init__(self, count: Launches) -> None:
        super().__init__()
        self.count = count

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        masked = name == "index" and any(index is not None and index.dtype == torch.bool for index in args[1])
        self.count.launches += not function.is_view
        self.count.waits += masked or name in _WAITING_OPERATIONS or name in _CHECKED_FACTORISATIONS
        return function(*args, **kwargs or {})


class _Reads(TorchFunctionMode):
    def __init__(self, count: Launches) -> None:
        super().__init__()
        self.count = count

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count.waits += function.__name__ in _READS
        return function(*args, **kwargs or {})
