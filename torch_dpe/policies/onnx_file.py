"""An ONNX file as a policy."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, require
from .adapter import check_width

_TYPES = {"tensor(float)": np.float32, "tensor(double)": np.float64, "tensor(int64)": np.int64}


class OnnxPolicy(torch.nn.Module):
    """Runs under onnxruntime, on the CPU. It has no parameters, so it can be evaluated but not trained."""

    def __init__(self, path: Path, content: bytes | None = None) -> None:
        """From the file, or from the `content` that it is to have."""
        super().__init__()
        runtime = require("onnxruntime", "onnx")
        options = runtime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
        try:
            self.session = runtime.InferenceSession(content or str(path), options, providers=["CPUExecutionProvider"])
        except Exception as error:  # onnxruntime's errors share no other base
            raise InputError(f"{path} cannot be read as ONNX ({error}). Export the policy again.") from error
        self.inputs, outputs = self.session.get_inputs(), self.session.get_outputs()
        ranks = [len(x.shape) for x in self.inputs]
        if ranks not in ([2], [2, 1]) or len(outputs) != 1 or any(x.type not in _TYPES for x in self.inputs):
            raise InputError(f"{path} is no policy: it must take observations [N, S] and return only actions [N, A].")
        batch, self.observation_size = self.inputs[0].shape
        if isinstance(batch, int):
            raise InputError(f"{path} only takes batches of {batch}. Export it with a dynamic first dimension.")
        self.time_varying = len(self.inputs) == 2

    def forward(self, observations: Tensor, *steps: Tensor) -> Tensor:
        check_width(self.observation_size, observations)
        pairs = zip(self.inputs, (observations, *steps), strict=True)
        feed = {slot.name: x.numpy(force=True).astype(_TYPES[slot.type]) for slot, x in pairs}
        return torch.from_numpy(self.session.run(None, feed)[0]).to(observations.device)
