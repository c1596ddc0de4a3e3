"""What the adapters of other libraries' policies share."""

from collections.abc import Iterable

from torch import Tensor, nn

from ..errors import InputError
from .modes import evaluating

NO_MEMORY = (
    "torch_dpe needs actions that follow from the observation alone; load with history= to put earlier steps in it."
)


class Adapter(nn.Module):
    """Another library's deterministic actions [N, A] for flat observations [N, S], both in the environment's units.

    Its only children are the actor's own networks, so `parameters()` leaves out the critics.
    """

    def __init__(self, networks: Iterable[nn.Module], observation_size: int | None) -> None:
        super().__init__()
        self.networks, self.observation_size = nn.ModuleList(networks), observation_size

    def forward(self, observations: Tensor) -> Tensor:
        check_width(self.observation_size, observations)
        with evaluating(self.networks.modules()):
            return self.predict(observations)

    def predict(self, observations: Tensor) -> Tensor:
        raise NotImplementedError


def check_width(size: object, observations: Tensor) -> None:
    """A known width is checked outright, since a single column would broadcast against any scaler."""
    if isinstance(size, int) and observations.shape[1:] != (size,):
        raise InputError(
            f"The policy takes observations [N, {size}], but these have shape {list(observations.shape)}. "
            "Use data with the columns that the policy was built for, in the same order."
        )
