"""Writing and reading a policy as one file that runs without torch_dpe."""

import hashlib
import io
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..data import codebook
from ..data.dataset import Dataset
from ..errors import InputError, require
from ..io.atomic import replacing
from ..io.outputs import MAKER, check_replaceable, has_member, holds
from ..loading.building import bounds
from ..policies.modes import evaluating
from ..policies.onnx_file import OnnxPolicy
from ..policies.origin import Origin, origin_of, set_origin
from ..policies.program_file import ProgramPolicy
from ..policies.wrapping import Policy
from .actor import Actor

SUFFIXES = (".onnx", ".pt2")
_COMPARED = 256  # rows on which the file must agree with the policy


def write_exported(policy: Any, path: Path, observations: Any, action_bounds: Any, every_row: bool = False) -> None:
    """The file must agree with the policy on a spread of the `observations`, or on `every_row`."""
    if _suffix(path) == ".onnx":
        for package in ("onnxscript", "onnxruntime"):
            require(package, "onnx")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path} cannot be written. Give a file's name in a folder that exists.")
    wrapped = Policy(policy, None)
    if isinstance(wrapped.function, OnnxPolicy | torch.jit.ScriptModule):
        raise InputError("An ONNX or TorchScript policy cannot be exported again. Export the module that it came from.")
    actors = [x for x in getattr(wrapped.owner, "modules", list)() if isinstance(x, Actor)]
    if any((x.center.float() != x.center).any() for x in actors):  # it was trained in float64
        raise InputError(
            "An export takes and gives float32, which cannot hold the differences in a column that this policy uses, "
            "such as a clock. Subtract a constant from that column, and train again."
        )
    size, origin = getattr(wrapped.function, "observation_size", None), origin_of(wrapped.owner)
    spread = (lambda rows: rows) if every_row else _spread_rows
    rows = _example_rows(observations, len(origin.codebook["observation_names"]) if origin else size)
    rows = spread(rows).detach().float().cpu()
    steps = torch.zeros(len(rows), dtype=torch.int64)
    if isinstance(observations, Dataset):
        steps = spread(observations.rows_of(torch.arange(observations.num_episodes))[1])
        action_bounds = observations.action_bounds if action_bounds is None else action_bounds
    wrapped.check(rows, steps)
    limits = None if action_bounds is None else bounds(action_bounds, wrapped.action_size, torch.float32)
    book = _codebook(wrapped, observations)
    check_replaceable(path, is_export)
    if book is not None:
        check_replaceable(codebook.beside(path), codebook.is_codebook)
    expected = wrapped.act(rows, steps)
    expected = expected if limits is None else expected.clamp(*limits)

    # In memory first: torch's own writer ends the process if the disk is full.
    content = _serialised(_Deployed(wrapped, limits), rows.shape[1], _suffix(path))
    try:  # from the bytes, since Windows lets nobody open a draft that is still being written
        found = Policy(_reader(path)(path, content).eval(), wrapped.action_size).act(rows, steps)
    except InputError as error:
        raise InputError(f"Nothing was written. {str(error).replace(str(path), 'The export')}") from error
    if wrapped.differs(expected, found, 1e-3):
        raise InputError(
            "The exported policy's actions differ from the original's, so nothing was written. "
            "Make its forward use only torch operations on its arguments."
        )
    with replacing(path) as draft:
        draft.write(content)
        draft.flush()
        if book is not None:  # within the block, so that without room for both, neither file is replaced
            book = book if limits is None else book | {"action_bounds": None}  # the file clips for itself
            codebook.write_codebook(codebook.beside(path), book | {"sha256": hashlib.sha256(content).hexdigest()})
    if book is None and codebook.is_codebook(codebook.beside(path)):  # that of the export which was replaced
        codebook.beside(path).unlink()


def is_export(path: Path) -> bool:
    """Whether we wrote the file. Earlier releases left no mark in it, but often its hash beside it."""
    if has_member(f"extra/{MAKER}")(path) or holds(MAKER.encode(), within=32)(path):
        return True
    return codebook.is_codebook(book := codebook.beside(path)) and holds(_digest(path).encode())(book)


def _codebook(policy: Policy, observations: Any) -> codebook.Codebook | None:
    origin, columns = origin_of(policy.owner), observations.columns if isinstance(observations, Dataset) else None
    expected = origin.codebook["observation_names"] if origin else getattr(policy.function, "columns", None)
    if columns and isinstance(expected, list) and expected != columns:
        raise InputError(f"The policy was trained on the columns {expected}, not {columns}. Give its own data.")
    return origin.codebook if origin else codebook.codebook_of(observations) if columns else None


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _reader(path: Path) -> Callable[..., nn.Module]:
    return OnnxPolicy if _suffix(path) == ".onnx" else ProgramPolicy


def read_exported(path: str | os.PathLike[str]) -> nn.Module:
    """An .onnx or .pt2 file as a module. Nothing in the file is unpickled or run as Python."""
    path = Path(path).expanduser()
    reader = _reader(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    policy = reader(path).eval()
    if codebook.is_codebook(file := codebook.beside(path)):
        book = codebook.read_codebook(file)
        if book.pop("sha256", None) != _digest(path):
            raise InputError(f"{file} describes another export than {path}. Export the policy again, or delete it.")
        set_origin(policy, Origin(book))
    return policy


class _Deployed(nn.Module):
    """The policy as the estimators call it: float32 in and out, and clipped."""

    def __init__(self, policy: Policy, limits: tuple[Tensor, Tensor] | None) -> None:
        super().__init__()
        self.policy, self.owner, self.limits = policy, policy.owner, limits

    def forward(self, observations: Tensor, steps: Any = None) -> Tensor:
        actions = self.policy.function(*self.policy.inputs(observations, steps)).to(observations)
        return actions if self.limits is None else actions.clamp(*self.limits)


def _suffix(path: Path) -> str:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} must end in .onnx (for ONNX) or .pt2 (for torch.export).")
    if path.suffix.lower() == ".pt2" and torch.__version__ < "2.9":  # before that, the weights in it are pickled
        raise InputError(f".pt2 files need torch 2.9 or later, and this is {torch.__version__}. Upgrade torch.")
    return path.suffix.lower()


def _spread_rows(rows: Tensor) -> Tensor:
    return rows[:: -(-len(rows) // _COMPARED)]


def _example_rows(observations: Any, size: int | None) -> Tensor:
    if observations is None:
        if not isinstance(size, int):
            raise InputError(
                "The policy does not say how wide its observations are. "
                "Pass example rows or a Dataset as observations=, or --data on the command line."
            )
        return torch.randn(_COMPARED, size, generator=torch.Generator().manual_seed(0))
    try:
        rows = observations.observations if isinstance(observations, Dataset) else torch.as_tensor(observations)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"observations is not an array of numbers ({error}). Give rows [N, S].") from error
    if rows.dim() != 2 or not rows.numel():
        raise InputError(f"observations has shape {list(rows.shape)}. Give example rows [N, S], or a Dataset.")
    return rows


def _serialised(module: _Deployed, width: int, suffix: str) -> bytes:
    # The archive keeps its example inputs, so they are zeros and not someone's data.
    inputs = (torch.zeros(2, width), torch.zeros(2, dtype=torch.int64))[: 1 + module.policy.time_varying]
    shapes = ({0: torch.export.Dim("batch")},) * len(inputs)
    try:
        with _tracing(), evaluating(module.modules()):
            # Decomposing, even with no rules, flattens no_grad blocks and in-place operations.
            program = torch.export.export(module, inputs, dynamic_shapes=shapes, strict=False).run_decompositions({})
            for node in program.graph.nodes:
                node.meta.pop("stack_trace", None)  # the author's paths and source lines
            if suffix == ".pt2":
                torch.export.save(program, file := io.BytesIO(), extra_files={MAKER: ""})
                return file.getvalue()
            names = ["observations", "steps"][: len(inputs)]
            options: dict[str, Any] = {"input_names": names, "output_names": ["actions"], "dynamic_shapes": shapes}
            model: Any = torch.onnx.export(program, inputs, dynamo=True, verbose=False, **options)
            model.model.producer_name = MAKER
            return model.model_proto.SerializeToString()
    except OSError:
        raise
    except Exception as error:  # whatever the policy's own code or the tracer raises
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f"The policy cannot be exported ({type(error).__name__}: {reason}). It must use only torch operations, "
            "with no NumPy and no `if` on a tensor's values; torch.where can choose."
        ) from error


@contextmanager
def _tracing() -> Iterator[None]:
    """Silence the exporter's remarks, and skip the distributions' checks, which branch on values."""
    validate, disabled = Distribution._validate_args, logging.root.manager.disable
    Distribution.set_default_validate_args(False)
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        Distribution.set_default_validate_args(validate)
        logging.disable(disabled)
