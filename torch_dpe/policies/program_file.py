"""A torch.export archive (.pt2) as a policy, read without running anything that the file supplies.

`torch.export.load` is for trusted files only. It unpickles sample inputs, weights and constants, evaluates shape
expressions and guards as Python, compiles the graph's names into source code and loads shared libraries. So this
reads only the graph, which is JSON, and the raw tensors, and then applies the graph's ATen operators in turn.
"""

import functools
import io
import json
import operator
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError
from .adapter import check_width

_SCHEMA = 8  # the major version of the graph's JSON
_KEYWORD = 2  # the kind of an argument that is passed by name
_ARITHMETIC = {"add", "sub", "mul", "truediv", "floordiv", "mod", "neg", "eq", "ne", "lt", "le", "gt", "ge"}  # on sizes
_SIDE_EFFECTS = {"from_file", "_print"}
# The format numbers these from 1. torch's own tables of them are private.
_NAMES = {
    "as_scalar_type": (
        "uint8 int8 int16 int32 int64 float16 float32 float64 complex32 complex64 complex128 bool bfloat16"
    ),
    "as_layout": "sparse_coo sparse_csr sparse_csc sparse_bsr sparse_bsc _mkldnn strided",
    "as_memory_format": "contiguous_format channels_last channels_last_3d preserve_format",
}
_ENUMS: dict[str, dict[int, Any]] = {
    kind: {code: getattr(torch, name, None) for code, name in enumerate(names.split(), 1)}
    for kind, names in _NAMES.items()
}
_ENUMS["as_scalar_type"] |= {28: torch.uint16, 34: torch.uint32, 35: torch.uint64}
_REMEDY = "Export the policy as ONNX, or pass torch.export.load(path).module() for a file that you trust."


@dataclass(frozen=True)
class _Name:
    """Stands for a value of the graph. The empty name is the device."""

    name: str


class ProgramPolicy(nn.Module):
    """The archive's graph, with its weights as parameters that can be trained further."""

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        """From the file, or from the `content` that it is to have."""
        super().__init__()
        try:
            with zipfile.ZipFile(path if content is None else io.BytesIO(content)) as archive:
                self._read(archive)
        except InputError as error:
            raise InputError(f"{path} {error}") from None
        except (zipfile.BadZipFile, zlib.error, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as e:
            raise InputError(
                f"{path} is damaged, or is not a torch.export archive of a recent torch ({e}). Export the policy again."
            ) from e

    def _read(self, archive: zipfile.ZipFile) -> None:
        root = archive.namelist()[0].partition("/")[0]
        program = json.loads(archive.read(f"{root}/models/model.json"))
        if program["schema_version"]["major"] != _SCHEMA:
            raise InputError(f"was written by another version of torch. {_REMEDY}")
        graph, signature = program["graph_module"]["graph"], program["graph_module"]["signature"]
        stored = _tensors(archive, f"{root}/data", "weights") | _tensors(archive, f"{root}/data", "constants")

        self.inputs: list[str] = []
        self.stored: list[str] = []
        for kind, spec in map(_only, signature["input_specs"]):
            if kind == "user_input":
                self.inputs.append(spec["arg"]["as_tensor"]["name"])
                continue
            tensor = stored[spec[f"{kind}_name"]]
            register: Any = self.register_parameter if isinstance(tensor, nn.Parameter) else self.register_buffer
            register(f"tensor_{len(self.stored)}", tensor)
            self.stored.append(spec["arg"]["name"])
        self.nodes = [_node(node) for node in graph["nodes"]]

        inputs = [graph["tensor_values"][name] for name in self.inputs]
        if [len(x["sizes"]) for x in inputs] not in ([2], [2, 1]) or len(graph["outputs"]) != 1:
            raise InputError("is no policy: it must take observations [N, S] and return only actions [N, A].")
        batch, self.observation_size = (size.get("as_int") for size in inputs[0]["sizes"])
        if batch is not None:
            raise InputError(f"only takes batches of {batch}. Export it with a dynamic first dimension.")
        self.types = [_ENUMS["as_scalar_type"][x["dtype"]] for x in inputs]
        self.time_varying, self.output = len(inputs) == 2, _decode(graph["outputs"][0])

    def forward(self, observations: Tensor, *steps: Tensor) -> Tensor:
        check_width(self.observation_size, observations)
        values: dict[str, Any] = {name: getattr(self, f"tensor_{i}") for i, name in enumerate(self.stored)}
        for name, dtype, tensor in zip(self.inputs, self.types, (observations, *steps), strict=True):
            values[name] = tensor.to(dtype)
        values[""] = observations.device
        for target, arguments, keywords, outputs in self.nodes:
            result = _operator(target)(
                *_fetch(arguments, values), **{name: _fetch(x, values) for name, x in keywords.items()}
            )
            _store(outputs[0] if len(outputs) == 1 else outputs, result, values)
        return _fetch(self.output, values)


def _tensors(archive: zipfile.ZipFile, root: str, kind: str) -> dict[str, Tensor]:
    tensors: dict[str, Tensor] = {}
    shared: dict[str, Tensor] = {}  # tied weights have the same entry
    for name, entry in json.loads(archive.read(f"{root}/{kind}/model_{kind}_config.json"))["config"].items():
        if entry["use_pickle"]:
            raise InputError(f"holds a pickle, which could run code when read. {_REMEDY}")
        meta, raw = entry["tensor_meta"], bytearray(archive.read(f"{root}/{kind}/{entry['path_name']}"))
        dtype = _ENUMS["as_scalar_type"][meta["dtype"]]
        flat = torch.frombuffer(raw, dtype=dtype) if raw else torch.empty(0, dtype=dtype)
        sizes, strides = ([_decode(x) for x in meta[key]] for key in ("sizes", "strides"))
        tensor = flat.as_strided(sizes, strides, _decode(meta["storage_offset"])).clone()
        tensor = nn.Parameter(tensor, meta["requires_grad"]) if entry["is_param"] else tensor
        tensors[name] = shared.setdefault(json.dumps(entry), tensor)
    return tensors


def _node(node: dict[str, Any]) -> tuple[str, list[Any], dict[str, Any], list[Any]]:
    _operator(node["target"])  # refuse now, not at the first call
    arguments = [_decode(x["arg"]) for x in node["inputs"] if x["kind"] != _KEYWORD]
    keywords = {x["name"]: _decode(x["arg"]) for x in node["inputs"] if x["kind"] == _KEYWORD}
    return node["target"], arguments, keywords, [_decode(x) for x in node["outputs"]]


@functools.cache
def _operator(target: str) -> Callable[..., Any]:
    if (match := re.fullmatch(r"_operator\.(\w+)", target)) and match[1] in _ARITHMETIC:
        return getattr(operator, match[1])
    if (match := re.fullmatch(r"torch\.ops\.aten\.(\w+)\.(\w+)", target)) and match[1] not in _SIDE_EFFECTS:
        found = getattr(getattr(torch.ops.aten, match[1], None), match[2], None)
        # TorchScript's built-ins, such as `save`, share the namespace but have no kernel.
        if isinstance(found, torch._ops.OpOverload) and torch._C._dispatch_has_kernel(found.name()):
            return found
    raise InputError(f"calls {target!r}, which is not a plain tensor operator. {_REMEDY}")


def _only(union: dict[str, Any]) -> tuple[str, Any]:
    (item,) = union.items()
    return item


def _decode(argument: dict[str, Any]) -> Any:
    kind, value = _only(argument)
    match kind:
        case "as_none":
            return None
        case "as_int" | "as_ints" | "as_bool" | "as_bools" | "as_string":
            return value
        case "as_float":
            return float(value)  # infinities are spelled out
        case "as_floats":
            return [float(x) for x in value]
        case "as_name" | "name":
            return _Name(value)
        case "as_device":
            return _Name("")
        case "as_tensor" | "as_optional_tensor" | "as_sym_int" | "as_sym_float" | "as_sym_bool":
            return _decode(value)
        case "as_tensors" | "as_optional_tensors" | "as_sym_ints" | "as_sym_floats" | "as_sym_bools":
            return [_decode(x) for x in value]
        case _ if kind in _ENUMS:
            return _ENUMS[kind][value]
    raise InputError(f"has an argument of the kind {kind!r}, which is not read. {_REMEDY}")


def _fetch(argument: Any, values: dict[str, Any]) -> Any:
    if isinstance(argument, list):
        return [_fetch(x, values) for x in argument]
    return values[argument.name] if isinstance(argument, _Name) else argument


def _store(output: Any, result: Any, values: dict[str, Any]) -> None:
    if isinstance(output, _Name):
        values[output.name] = result
    elif isinstance(output, list) and output:
        for name, part in zip(output, result, strict=True):
            _store(name, part, values)
