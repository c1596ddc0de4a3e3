"""TD3+BC (Fujimoto and Gu) in one file. With --correction, the logs correct the critic's gradient.

python scripts/td3bc.py logs.npz --gamma 0.98 --correction --out actor.pt2
"""

import argparse
import copy
from dataclasses import dataclass, fields

import torch
from torch import Tensor, nn

import torch_dpe as dpe


@dataclass
class Settings:
    correction: bool = False
    gamma: float = 0.98
    alpha: float = 2.5  # how much the critic counts against imitation
    updates: int = 6000
    width: int = 256
    batch_size: int = 256
    learning_rate: float = 1e-3
    tau: float = 0.02
    seed: int = 0


class Network(nn.Module):
    """Its inputs are in the logs' own units, and are standardised inside."""

    def __init__(self, examples: Tensor, width: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("center", examples.mean(0))
        self.register_buffer("scale", examples.std(0) + 1e-3)
        sizes = (examples.shape[1], width), (width, width), (width, outputs)
        self.layers = nn.ModuleList(nn.Linear(*size) for size in sizes)

    def forward(self, *inputs: Tensor) -> Tensor:
        x = (torch.cat(inputs, 1) - self.center) / self.scale
        return self.layers[2](self.layers[1](self.layers[0](x).relu()).relu())


class Actor(nn.Module):
    def __init__(self, data: dpe.Dataset, width: int) -> None:
        super().__init__()
        low, high = data.actions.aminmax(dim=0)
        self.register_buffer("middle", (high + low) / 2)
        self.register_buffer("radius", (high - low) / 2)
        self.network = Network(data.observations, width, len(low))

    def forward(self, observations: Tensor) -> Tensor:
        return self.middle + self.radius * self.network(observations).tanh()


def train(data: dpe.Dataset, settings: Settings) -> Actor:
    torch.manual_seed(settings.seed)
    actor, places = Actor(data, settings.width), torch.cat([data.observations, data.actions], 1)
    critics = nn.ModuleList(Network(places, settings.width, 1) for _ in range(2))
    learners = nn.ModuleList([actor, critics])
    targets = copy.deepcopy(learners).requires_grad_(False)
    of_actor, of_critics = (torch.optim.Adam(x.parameters(), settings.learning_rate) for x in learners)
    logs = data.observations, data.actions, data.rewards[:, None], data.next_observations, data.terminals[:, None]
    if settings.correction:
        options = {"gamma": settings.gamma, "seed": settings.seed, "refit_every": 600, "effort": 0.4}
        objective = dpe.MPGK(data, critic=critics[0], **options)

    for update in range(settings.updates):
        rows = torch.randint(len(data), (settings.batch_size,))
        observations, actions, rewards, successors, ended = (x[rows] for x in logs)
        with torch.no_grad():
            noise = actor.radius * (0.2 * torch.randn_like(actions)).clamp(-0.5, 0.5)
            onward = (targets[0](successors) + noise).clamp(actor.middle - actor.radius, actor.middle + actor.radius)
            wanted = rewards + settings.gamma * ~ended * torch.minimum(*(q(successors, onward) for q in targets[1]))
        of_critics.zero_grad()
        sum((q(observations, actions) - wanted).square().mean() for q in critics).backward()
        of_critics.step()
        if update % 2:
            continue

        q = critics[0](observations, chosen := actor(observations))
        loss = -q.mean()
        if settings.correction:
            loss = loss + objective.correction_loss(actor)
        imitation = ((chosen - actions) / actor.radius).square().mean()
        of_actor.zero_grad()
        (settings.alpha / q.abs().mean().detach() * loss + imitation).backward()
        of_actor.step()
        for target, parameter in zip(targets.parameters(), learners.parameters(), strict=True):
            target.lerp_(parameter.detach(), settings.tau)
    return actor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", help="anything that dpe.load reads")
    parser.add_argument("--out", default="actor.pt2", help="the actor, as .pt2 or .onnx")
    for field in fields(Settings):
        kind = {"action": "store_true"} if field.type is bool else {"type": field.type, "default": field.default}
        parser.add_argument(f"--{field.name.replace('_', '-')}", **kind)
    arguments = vars(parser.parse_args())
    data, out = dpe.load(arguments.pop("data")), arguments.pop("out")
    dpe.export(train(data, Settings(**arguments)), out, observations=data)


if __name__ == "__main__":
    main()
