"""Five simulators with ordinary noise. None of torch_dpe's constants was set on them."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor


class Simulator(gym.Env):
    """The state is the observation, and only the time limit ends an episode."""

    size: int
    low: tuple[float, ...]
    high: tuple[float, ...]

    def __init__(self) -> None:
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (self.size,), float)
        self.action_space = gym.spaces.Box(np.array(self.low), np.array(self.high), dtype=float)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def move(self, action: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        raise NotImplementedError

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.state = self.start(self.np_random)
        return self.state, {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.state, reward = self.move(action, self.np_random)
        return self.state, reward, False, False, {}


class Infusion(Simulator):
    """A drug's level, its lagging effect, the patient's size and clearance, and two readings that mean nothing."""

    size, low, high = 6, (0.0,), (3.0,)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return np.array([0, 0, rng.lognormal(0, 0.2), rng.uniform(0.15, 0.5), *rng.normal(size=2)])

    def move(self, action: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        level, effect, size, clearance, *_ = self.state
        level = (1 - clearance) * level + action[0] / size * rng.lognormal(0, 0.25)
        effect += 0.5 * (2 * level**2 / (4 + level**2) - effect) + rng.normal(0, 0.1)
        reward = 1 - 2 * (effect - 1.2) ** 2 - 0.3 * max(level - 3.5, 0) ** 2 + rng.normal(0, 0.5)
        return np.array([level, effect, size, clearance, *rng.normal(size=2)]), reward


def dosing(strength: float, observations: Tensor) -> Tensor:
    level, size = observations[:, :1], observations[:, 2:3]
    return (strength * size * (1.6 - 0.3 * level)).clamp(0, 3)


class Shelf(Simulator):
    """A perishable stock, the mood of the market and a rival's price. The actions are a price and an order."""

    size, low, high = 3, (1.0, 0.0), (7.0, 8.0)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return np.array([rng.uniform(5, 25), rng.normal(0, 0.3), rng.normal(4, 0.5)])

    def move(self, action: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        (stock, mood, rival), (price, crates) = self.state, action
        sold = min(stock, rng.poisson(22 * np.exp(mood) / (1 + np.exp(price - rival))))
        stock = 0.9 * (stock - sold) + 3 * crates
        rival += 0.2 * (4 - rival) + 0.1 * (price - rival) + rng.normal(0, 0.2)
        return np.array([stock, 0.8 * mood + rng.normal(0, 0.2), rival]), price * sold - 4.5 * crates - 0.1 * stock


def pricing(share: float, observations: Tensor) -> Tensor:
    """Ask a share of the rival's price, and order more when the shelf is bare."""
    stock, _, rival = observations.unbind(-1)
    return torch.stack([(share * rival).clamp(1, 7), (5.5 - stock / 8).clamp(0, 8)], -1)


class Coupon(Simulator):
    """One decision: a discount for a customer with ten traits, of which four matter."""

    size, low, high = 10, (0.0,), (5.0,)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(size=self.size)

    def move(self, action: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        (wealth, thrift, habit, season), discount = self.state[:4], action[0]
        lift = (4 + 1.5 * np.tanh(thrift) + (habit > 0)) * (1 - np.exp(-discount / 1.5))
        return self.state, 2 * wealth + np.sin(2 * season) + lift - 0.6 * discount + rng.standard_t(5)


def discounting(strength: float, observations: Tensor) -> Tensor:
    """The rich get more, so a plain regression on the discount overstates its effect."""
    return (strength * (1.5 + 0.5 * observations[:, :1].tanh() + 0.2 * observations[:, 1:2])).clamp(0, 5)


class Field(Simulator):
    """One decision: nitrogen for a field with twelve readings. The crop's gain levels off, and too much flattens it."""

    size, low, high = 12, (0.0,), (6.0,)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(size=self.size)

    def move(self, action: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        (clay, rain, slope, stalk), nitrogen = self.state[:4], action[0]
        soil = 2.0 * (clay > 0.3 and rain > -0.5) - abs(slope)
        enough = 2.8 + 0.8 * np.sign(rain)
        flattened = nitrogen > 4.2 + 0.5 * stalk
        return self.state, 2 * soil + 1.4 * min(nitrogen, enough) - 0.5 * nitrogen - 1.5 * flattened + rng.normal()


def spreading(strength: float, observations: Tensor) -> Tensor:
    """Good soil gets more, by the same thresholds that decide its yield."""
    clay, rain, slope = observations[:, :3, None].unbind(1)
    return (strength * (2.4 + ((clay > 0.3) & (rain > -0.5)) - 0.5 * slope.abs())).clamp(0, 6)


class Depot(Simulator):
    """A charge, the hour, the weather and five idle readings. The price of power and the trade jump by the hour."""

    size, low, high = 8, (0.0,), (4.0,)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return np.array([rng.uniform(1, 5), rng.uniform(0, 24), *rng.normal(size=6)])

    def move(self, action: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        (charge, hour, weather), bought = self.state[:3], action[0]
        busy = 7 < hour < 10 or 16 < hour < 21
        sold = min(charge + bought, rng.gamma(6, (1.2 + 1.6 * busy + 0.5 * max(weather, 0)) / 6))
        state = [min(charge + bought - sold, 8), (hour + 2) % 24, 0.7 * weather + rng.normal(0, 0.7)]
        bill = (0.8 + 0.9 * busy) * bought + 0.6 * max(bought - 3, 0)
        return np.array([*state, *rng.normal(size=5)]), 3 * sold - bill


def charging(strength: float, observations: Tensor) -> Tensor:
    """Buy more in the busy hours, which earn more whatever is bought."""
    charge, hour = observations[:, :2, None].unbind(1)
    busy = ((hour > 7) & (hour < 10)) | ((hour > 16) & (hour < 21))
    return (strength * (1.7 + 0.8 * busy - 0.15 * charge)).clamp(0, 4)


for simulator in (Infusion, Shelf, Coupon, Field, Depot):
    gym.register(f"benchmark/{simulator.__name__}-v0", simulator, disable_env_checker=True, order_enforce=False)
