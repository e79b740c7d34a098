"""A device that is not the CPU, emulated on it, which notes all that CUDA or MPS would refuse.

Its tensors claim torch's `lazy` device, so the library takes the branches that it takes on a Mac. Which
operations have a kernel is read from the `native_functions.yaml` that the installed torch was built from.
"""

import re
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import torch
import torchgen
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

Key = torch._C.DispatchKey
DEVICE = torch.device("lazy")

# What takes complex tensors on MPS besides views, after SUPPORTED_COMPLEX_OPS in torch 2.13's common_mps.py.
COMPLEX_ON_MPS = set(
    """
    _conj_physical _fft_c2c _fft_c2r _fft_r2c _local_scalar_dense _to_copy abs add addcdiv addcmul addmm addmv
    all angle any baddbmm bmm cat clone complex conj_physical constant_pad_nd copy count_nonzero cumsum
    diag_embed diagonal_backward div dot empty empty_like empty_strided eq equal exp eye fill flip full
    full_like gather index index_add index_copy index_fill index_put index_select isinf isnan lerp
    linalg_vector_norm masked_fill mean mm mul mv ne neg new_empty new_empty_strided new_full new_ones
    new_zeros nonzero ones ones_like reciprocal repeat roll rsqrt rsub scalar_tensor scatter scatter_add
    select_backward sgn slice_backward sqrt stack sub sum tril triu where zero zeros zeros_like _unsafe_view
    """.split()  # noqa: SIM905
)
# These raise on CUDA under `torch.use_deterministic_algorithms`.
NEVER_DETERMINISTIC = {"median.dim", "nanmedian.dim", "put_", "histc"}
SCATTERS = {"scatter.src", "scatter_.src", "scatter_add", "scatter_add_"}
CROSS_DEVICES = {"_to_copy", "copy"}
TAKE_CPU_INDICES = {"index", "index_put", "_index_put_impl"}


@cache
def _declarations():
    text = (Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    return {entry.partition("(")[0]: entry for entry in re.sub(" *#.*", "", text).split("\n- func: ")[1:]}


@cache
def has_kernel(name, backend):
    """For a name such as `add.Tensor`. One that is made of other operations counts as present."""
    entry = _declarations().get(name)
    if entry is None:
        return True
    keys = set(re.findall(r"\w+", " ".join(re.findall(r"^    ([\w, ]+):", entry, re.MULTILINE))))
    delegate = re.search(r"structured_delegate: (\S+)", entry)
    if backend in keys or any(
        key.startswith("CompositeExplicit") or key.endswith("citAutograd") for key in keys
    ):
        return True
    if delegate:
        return has_kernel(delegate[1], backend)
    return not keys or (backend == "CUDA" and "ufunc_inner_loop" in entry)


@cache
def _name(function):
    return function.name().removeprefix("aten::")


def _depends_on_order(scatter, target, dim, index, source):
    source = source[tuple(map(slice, index.shape))]
    forwards = scatter(target.clone(), dim, index, source)
    backwards = scatter(target.clone(), dim, index.flip(dim), source.flip(dim))
    return not torch.allclose(forwards, backwards, rtol=0, atol=0, equal_nan=True)


def _resolving(key):
    """Beneath a mode torch ignores lazy conjugates, even those that an operation makes for itself."""
    return torch._C._SetExcludeDispatchKeyGuard(key, False)


def _mapped(function, value):
    if type(value) in (list, tuple):
        return type(value)(_mapped(function, item) for item in value)
    return function(value) if isinstance(value, torch.Tensor) else value


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = cls._make_wrapper_subclass(cls, held.shape, **layout, dtype=held.dtype, device=DEVICE)
        torch._C._set_conj(self, held.is_conj())
        torch._C._set_neg(self, held.is_neg())
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise RuntimeError("a tensor has outlived its emulated device")

    def __repr__(self):
        return f"Remote({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        assert force, "only a CPU tensor converts to NumPy"
        return self.detach().cpu().numpy(force=True)


class Device(TorchDispatchMode):
    """Keeps the `faults`, the `operations` by name, their `launches`, and the `largest` result's size."""

    def __init__(self):
        super().__init__()
        self.faults, self.operations, self.largest, self.launches = set(), set(), 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        inputs, outputs = [], []

        def unwrap(tensor):
            inputs.append(tensor)
            return tensor.held if isinstance(tensor, Remote) else tensor

        def wrap(tensor):
            outputs.append(tensor)
            return Remote(tensor)

        plain = _mapped(unwrap, args)
        options = {key: _mapped(unwrap, value) for key, value in (kwargs or {}).items()}
        target = options.get("device")
        is_remote = any(isinstance(tensor, Remote) for tensor in inputs)
        if target is not None and target.type == DEVICE.type:
            is_remote, options["device"] = True, torch.device("cpu")
        elif target is not None:
            is_remote = False
        if is_remote and _name(function) in SCATTERS and _depends_on_order(function, *plain):
            self.faults.add(f"{_name(function)}: depends on the order of threads")
        with _resolving(Key.Conjugate), _resolving(Key.Negative):
            result = function(*plain, **options)
        if not is_remote:
            return result
        wrapped = _mapped(wrap, result)
        self._judge(function, args, inputs, outputs)
        if not function._schema.is_mutable:
            return wrapped
        if torch.Tag.inplace_view in function.tags:  # its shape has changed
            return return_and_correct_aliasing(function, args, kwargs or {}, wrapped)
        return None if result is None else (kwargs or {}).get("out", args[0])

    def _judge(self, function, args, inputs, outputs):
        full_name = _name(function)
        name = full_name.partition(".")[0].removesuffix("_")
        self.operations.add(name)
        if not function.is_view:
            self.launches += 1
            self.largest = max([self.largest, *(tensor.numel() for tensor in outputs)])
        faults = [f"no {key} kernel" for key in ("CUDA", "MPS") if not has_kernel(full_name, key)]
        if full_name in NEVER_DETERMINISTIC:
            faults.append("refused by CUDA in deterministic mode")
        remote = [tensor for tensor in inputs if isinstance(tensor, Remote)]
        dtypes = {tensor.dtype for tensor in remote + outputs * (name != "copy")}
        if dtypes & {torch.float64, torch.complex128}:
            faults.append("no 64 bits on MPS")
        is_square = name == "pow" and isinstance(args[1], int) and args[1] == 2
        if torch.complex64 in dtypes and not (function.is_view or is_square or name in COMPLEX_ON_MPS):
            faults.append("not complex on MPS")
        local = [tensor for tensor in inputs if not isinstance(tensor, Remote) and tensor.ndim]
        if name in TAKE_CPU_INDICES and isinstance(args[0], Remote):
            local = [tensor for tensor in local if tensor.is_floating_point() or tensor.is_complex()]
        if local and name not in CROSS_DEVICES:
            faults.append("mixes devices")
        self.faults.update(f"{full_name}: {fault}" for fault in faults)


class _FromPython(TorchFunctionMode):
    """These make their tensors out of a dispatch mode's sight."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.__getitem__ and isinstance(args[1], list):
            args = args[0], torch.tensor(args[1])
        if function is torch.Tensor.new_tensor:
            function, args, kwargs = (
                torch.tensor,
                args[1:],
                {"dtype": args[0].dtype, "device": args[0].device, **kwargs},
            )
        if function in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")).startswith(DEVICE.type):
            return function(*args, **{**kwargs, "device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


@contextmanager
def emulated_device():
    with _FromPython(), Device() as device, torch.autograd.set_multithreading_enabled(False):
        yield device
