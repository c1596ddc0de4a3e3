"""The paper's linear system, in any dimension, with its value in closed form."""

from __future__ import annotations

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

from ..data.dataset import Dataset


class LinearSystem(gym.Env):
    """s′ = B a − s + noise, from s = 0, with reward −|s|² − cost · |a|². The defaults are the paper's.

    The paper logs with a ~ N(0.8 s, 1) and evaluates τ(s) = θ s over 20 steps; θ = 1 is best.
    """

    def __init__(self, control: Any = ((1.0,),), noise: float = 0.3, cost: float = 0.0) -> None:
        self.control, self.noise, self.cost = torch.as_tensor(control, dtype=torch.float64), noise, cost
        states, actions = self.control.shape
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (states,), np.float32)
        self.action_space = gym.spaces.Box(-np.inf, np.inf, (actions,), np.float32)
        self.state = torch.zeros(states, dtype=torch.float64)

    def _move(self, states: Tensor, actions: Tensor, shocks: Tensor) -> tuple[Tensor, Tensor]:
        rewards = -(states**2).sum(-1) - self.cost * (actions**2).sum(-1)
        return actions @ self.control.T - states + self.noise * shocks, rewards

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.state = torch.zeros_like(self.state)
        return self.state.float().numpy(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        shocks = torch.as_tensor(self.np_random.normal(size=len(self.state)))
        self.state, reward = self._move(self.state, torch.as_tensor(action, dtype=torch.float64), shocks)
        return self.state.float().numpy(), float(reward), False, False, {}

    def logs(
        self,
        episodes: int,
        *,
        gain: Any = 0.8,
        spread: float = 1.0,
        horizon: int = 20,
        seed: int = 0,
        dtype: torch.dtype = torch.float32,
    ) -> Dataset:
        """Episodes of a ~ N(gain · s, spread²), all simulated at once."""
        generator, gain = torch.Generator().manual_seed(seed), self._matrix(gain)
        states, rows = self.state.new_zeros(episodes, len(self.state)), []
        for _ in range(horizon):
            noise, shocks = (torch.randn(episodes, n, generator=generator, dtype=torch.float64) for n in gain.shape)
            actions = states @ gain.T + spread * noise
            successors, rewards = self._move(states, actions, shocks)
            log_probs = torch.distributions.Normal(0, spread).log_prob(spread * noise).sum(-1)
            rows.append((states, actions, rewards, log_probs, successors))
            states = successors
        observations, actions, rewards, log_probs, successors = (
            torch.stack(column, 1).flatten(0, 1).to(dtype) for column in zip(*rows, strict=True)
        )
        timeouts = torch.arange(len(rewards)) % horizon == horizon - 1
        return Dataset(observations, actions, rewards, torch.zeros_like(timeouts), timeouts, log_probs, successors)

    def value(self, theta: Any, *, horizon: int | None = 20, gamma: float = 1.0, bandwidth: float = 0.0) -> Tensor:
        """The value of a = θ s, smoothed by a kernel of the given bandwidth. Differentiable in θ."""
        theta, identity = self._matrix(theta), torch.eye(len(self.state), dtype=torch.float64)
        closed_loop, price = self.control @ theta - identity, identity + self.cost * theta.T @ theta
        shock = self.noise**2 * identity + bandwidth**2 * self.control @ self.control.T
        jitter = self.cost * bandwidth**2 * len(theta)
        if horizon is None:  # the discounted sum of the states' covariances solves a Lyapunov equation
            operator = torch.eye(identity.numel()) - gamma * torch.kron(closed_loop, closed_loop)
            total = torch.linalg.solve(operator, gamma / (1 - gamma) * shock.flatten())
            return -(price.flatten() @ total) - jitter / (1 - gamma)
        covariance, value = torch.zeros_like(identity), identity.new_zeros(())
        for t in range(horizon):
            value = value - gamma**t * ((price * covariance).sum() + jitter)
            covariance = closed_loop @ covariance @ closed_loop.T + shock
        return value

    @torch.enable_grad()
    def gradient(self, theta: Any, **estimand: Any) -> Tensor:
        """The derivative of `value`, in the shape of θ."""
        theta = torch.as_tensor(theta, dtype=torch.float64).detach().requires_grad_()
        return torch.autograd.grad(self.value(theta, **estimand) + 0 * theta.sum(), theta)[0]

    def _matrix(self, gain: Any) -> Tensor:
        """A gain [A, S]; one number stands for that multiple of the identity."""
        gain = torch.as_tensor(gain, dtype=torch.float64)
        return gain.reshape(()) * torch.eye(*self.control.T.shape).double() if gain.numel() == 1 else gain


def logging_policy(observations: Tensor) -> Tensor:
    """The mean of the paper's behaviour policy."""
    return 0.8 * observations
