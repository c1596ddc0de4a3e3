"""The tasks: where the logs come from, what is asked of them, and how many updates the peers get."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from torch_dpe.envs import controller_weights, controllers, linear

from . import noisy

Policy = Callable[[Tensor], Tensor]


@dataclass(frozen=True, kw_only=True)
class Task:
    env: str
    steps: int  # the time limit
    gamma: float  # 1 asks for the return within the time limit, and less for the infinite discounted sum
    episodes: int
    behavior: Policy
    noise: float
    family: Callable[[float], Policy]
    gains: tuple[float, ...]  # the candidates are family(gain)
    rollouts: int  # episodes behind a trained policy's return
    fqe_updates: int  # for each candidate
    td3_updates: int = 6_000
    iql_updates: int = 4_000
    weight_updates: int = 10_000  # for each candidate; SCOPE-RL's default

    @property
    def candidates(self) -> list[Policy]:
        return [self.family(gain) for gain in self.gains]

    @property
    def finite(self) -> bool:
        return self.gamma == 1

    def shrunk(self) -> "Task":
        """Enough to run every line of the benchmark, and too little to measure anything."""
        few = {"fqe_updates": 100, "td3_updates": 100, "iql_updates": 100, "weight_updates": 100}
        return replace(self, episodes=200 if self.steps == 1 else 20, rollouts=2, **few)


TASKS = {
    "linear": Task(
        env="torch_dpe/LinearSystem-v0",
        steps=20,
        gamma=1.0,
        episodes=800,
        behavior=linear.logging_policy,
        noise=1.0,
        family=lambda gain: lambda observations: gain * observations,
        gains=(0.4, 0.6, 1.0),
        rollouts=500,
        fqe_updates=4_000,
    ),
    "pendulum": Task(
        env="Pendulum-v1",
        steps=200,
        gamma=0.98,
        episodes=250,
        behavior=controllers.pendulum,
        noise=1.0,
        family=lambda gain: controllers.Controller(controller_weights.PENDULUM, gain, quadratic=True),
        gains=(0.2, 0.8, 2.0),
        rollouts=100,
        fqe_updates=36_000,
        td3_updates=56_000,
        iql_updates=44_000,
    ),
    "hopper": Task(
        env="Hopper-v5",
        steps=1000,
        gamma=0.99,
        episodes=400,
        behavior=controllers.hopper,
        noise=0.3,
        family=lambda gain: controllers.Controller(controller_weights.HOPPER, gain),
        gains=(0.4, 0.8, 1.0),
        rollouts=20,
        fqe_updates=55_000,
        td3_updates=110_000,
        iql_updates=88_000,
    ),
    "halfcheetah": Task(
        env="HalfCheetah-v5",
        steps=1000,
        gamma=0.99,
        episodes=100,
        behavior=controllers.halfcheetah,
        noise=0.2,
        family=lambda gain: controllers.Controller(controller_weights.HALFCHEETAH, gain),
        gains=(0.4, 0.6, 0.85),
        rollouts=10,
        fqe_updates=55_000,
        td3_updates=140_000,
        iql_updates=104_000,
    ),
    "infusion": Task(
        env="benchmark/Infusion-v0",
        steps=12,
        gamma=1.0,
        episodes=500,
        behavior=partial(noisy.dosing, 0.7),
        noise=0.4,
        family=lambda gain: partial(noisy.dosing, gain),
        gains=(0.5, 0.8, 1.1),
        rollouts=4_000,
        fqe_updates=4_000,
    ),
    "shelf": Task(
        env="benchmark/Shelf-v0",
        steps=15,
        gamma=1.0,
        episodes=400,
        behavior=partial(noisy.pricing, 0.8),
        noise=0.7,
        family=lambda gain: partial(noisy.pricing, gain),
        gains=(0.65, 0.85, 1.05),
        rollouts=4_000,
        fqe_updates=4_000,
    ),
    "coupon": Task(
        env="benchmark/Coupon-v0",
        steps=1,
        gamma=1.0,
        episodes=4000,
        behavior=partial(noisy.discounting, 0.9),
        noise=0.8,
        family=lambda gain: partial(noisy.discounting, gain),
        gains=(0.4, 0.8, 1.5),
        rollouts=20_000,
        fqe_updates=2_000,
    ),
    "field": Task(
        env="benchmark/Field-v0",
        steps=1,
        gamma=1.0,
        episodes=4000,
        behavior=partial(noisy.spreading, 0.9),
        noise=0.8,
        family=lambda gain: partial(noisy.spreading, gain),
        gains=(0.5, 0.8, 1.2),
        rollouts=20_000,
        fqe_updates=2_000,
    ),
    "depot": Task(
        env="benchmark/Depot-v0",
        steps=12,
        gamma=1.0,
        episodes=500,
        behavior=partial(noisy.charging, 0.7),
        noise=0.6,
        family=lambda gain: partial(noisy.charging, gain),
        gains=(0.4, 0.7, 1.0),
        rollouts=4_000,
        fqe_updates=4_000,
    ),
}
