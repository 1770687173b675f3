"""A device that is not the CPU and has no float64, as Apple's. Its numbers are in main memory."""

import contextlib

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")  # the only other name that every build of torch knows
_MAY_MIX = ("copy_", "_to_copy", "index", "index_put_", "_has_compatible_shallow_copy_type")


class Remote(torch.Tensor):
    def __new__(cls, numbers):
        if numbers.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, numbers.shape, dtype=numbers.dtype, device=DEVICE, **layout
        )
        remote.numbers = numbers
        return remote

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})

    def numpy(self, force=False):
        return self.numbers.numpy(force=True) if force else super().numpy()

    def tolist(self):
        return self.numbers.tolist()

    def __deepcopy__(self, memo):
        twin = self.detach().clone()
        if isinstance(self, torch.nn.Parameter):
            twin = torch.nn.Parameter(twin, self.requires_grad)
        return memo.setdefault(id(self), twin)


def _run(func, args, kwargs):
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    is_remote = any(isinstance(x, Remote) for x in tensors)
    is_mixed = is_remote and any(x.ndim and not isinstance(x, Remote) for x in tensors)
    if is_mixed and func.overloadpacket.__name__ not in _MAY_MIX:
        raise RuntimeError(f"{func} got tensors of two devices.")
    if kwargs.get("device") is not None:
        is_remote, kwargs = kwargs["device"] == DEVICE, kwargs | {"device": torch.device("cpu")}
    plain_args, plain_kwargs = tree_map_only(Remote, lambda x: x.numbers, (args, kwargs))
    found = func(*plain_args, **plain_kwargs)
    if func.overloadpacket.__name__.endswith("_"):  # in place
        return None if found is None else args[0]
    return tree_map_only(torch.Tensor, Remote, found) if is_remote else found


class _Operators(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """These two make their tensors out of sight of `_Operators`."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func in (torch.tensor, torch.as_tensor) and (device := kwargs.pop("device", None)):
            return func(*args, **kwargs).to(device)
        return func(*args, **kwargs)


@contextlib.contextmanager
def stand_in_device():
    with _Constructors(), _Operators():
        yield str(DEVICE)
