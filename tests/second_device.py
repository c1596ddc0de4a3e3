"""A second device for a machine that has none. Its tensors are the CPU's, with a mark on their storage."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

AWAY = torch.device("cpu", 1)
_INDEXING = ("__getitem__", "__setitem__")
_FIRST_ALONE = ("copy_", "view_as", "expand_as", "__set__", "_has_compatible_shallow_copy_type")


def is_away(x):
    with torch._C.DisableTorchFunction():
        return getattr(x.untyped_storage(), "away", False)


def _tensors(tree):
    return [x for x in tree_leaves(tree) if isinstance(x, torch.Tensor)]


def _marked(result):
    for x in _tensors(result):
        x.untyped_storage().away = True
    return result


def _is_away_device(x):
    return isinstance(x, str | torch.device) and str(x) == str(AWAY)


class SecondDevice(TorchFunctionMode):
    """Refuses what CUDA would: any mix of devices, except copies, scalars and the CPU's indices."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.__name__
        if name == "__get__" and is_away(args[0]):
            answers, attribute = {"device": AWAY, "is_cpu": False}, function.__self__.__name__
            return answers[attribute] if attribute in answers else _marked(function(*args))
        if name == "_parse_to" and any(map(is_away, _tensors(args))):  # a module is moved to a tensor's device
            return AWAY, *function(*args, **kwargs)[1:]
        if name in ("to", "cpu"):
            return self._moved(function(*args, **kwargs), args[0], name == "cpu", [*args[1:], *kwargs.values()])
        tensors = _tensors(args[0] if name in _FIRST_ALONE else (args, kwargs))
        if name in _INDEXING and is_away(args[0]):
            tensors = _tensors((args[0], args[2:]))
        away = any(map(is_away, tensors))
        if (
            away
            and name != "grad"
            and (name == "numpy" and not kwargs or any(x.dim() and not is_away(x) for x in tensors))
        ):
            raise RuntimeError(f"{name} mixes devices")
        result = function(*args, **kwargs)
        if _is_away_device(kwargs.get("device")):
            return _marked(result.clone() if name == "as_tensor" else result)
        return _marked(result) if away and name != "numpy" else result

    def _moved(self, result, x, home, targets):
        away = is_away(x) and not home
        for target in targets:
            if isinstance(target, torch.Tensor | str | torch.device):
                away = is_away(target) if isinstance(target, torch.Tensor) else _is_away_device(target)
        result = result if away == is_away(x) else result.clone()
        return _marked(result) if away else result
