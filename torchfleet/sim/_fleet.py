"""What every simulated fleet has: costs, noise, a first state, limits and hardware."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from .._base._checks import (
    ArrayLike,
    as_tensor,
    check_finite,
    check_shape,
    checked,
    name_agents,
    whole_number,
)
from .._base._limits import MAX_DIM, check_agents, check_dims
from .._base._linalg import diagonal, psd_root, times
from .._base._problem import Limits, cost_matrix, costs, input_bounds, per_agent
from ._hardware import Hardware, for_each_agent, of_agents
from ._reference import NO_G
from ._wiring import System, Wiring


class Fleet(ABC):
    """The base of `LinearFleet` and `NonlinearFleet`.

    Attributes:
        state_dim: dy, the size of what is measured. With no hardware that is the plant's state x.
        Q, R, K0: (H, dy, dy), (H, du, du) and (H, du, dy).
        noise_std, x0: (H, dx).
        noise: (H, dx, dx) the covariance of the noise.
        input_limits: None, or the least and greatest inputs, each (H, du).
        hardware: None, or a `Hardware` in which every value has the agent axis.
        phi: the true basis, or None.
        G: (H, dx, nd) how measured disturbances move the state, or None.
    """

    G: Tensor | None = None
    phi: Tensor | None = None
    hardware: Hardware | None = None
    _wiring: Wiring | None = None

    def __init__(
        self,
        Q: ArrayLike,
        R: ArrayLike,
        noise_std: ArrayLike,
        K0: Tensor,
        noise_correlation: ArrayLike | None,
        x0: ArrayLike,
        input_limits: Limits | None,
        hardware: Hardware | None,
        dx: int,
        G: ArrayLike | None = None,
    ) -> None:
        agents, du, dy = K0.shape
        self.agents = check_agents("agents", agents)
        self.state_dim, self.input_dim = check_dims(dy, du)
        check_dims(dx, du)
        if G is not None:
            G = checked("G", G, (agents, dx, "nd"), (dx, "nd"), like=K0).detach()
            whole_number("G (number of disturbances)", G.shape[-1], 1, MAX_DIM - du)
            self.G = G.expand(agents, -1, -1).clone()
        if hardware is not None:
            self.hardware = for_each_agent(hardware, K0, dx)
            self._wiring = Wiring(self.hardware, K0, dx)
        self.K0 = K0.detach().clone()
        self.Q, self.R = (matrix.detach().contiguous() for matrix in costs(Q, R, K0))
        self.noise_std = per_agent("noise_std", noise_std, agents, dx, K0)
        self.x0 = per_agent("x0", x0, agents, dx, K0)
        check_finite("noise_std", self.noise_std)
        check_finite("x0", self.x0)
        if (self.noise_std < 0).any():
            who = name_agents((self.noise_std < 0).any(1))
            raise ValueError(f"noise_std: expected at least 0, found a negative number for {who}")
        self.input_limits = input_bounds(input_limits, K0)

        self.noise_correlation = self._mixing = None
        self.noise = self.noise_std.square().diag_embed()
        if noise_correlation is not None:
            unit = cost_matrix("noise_correlation", noise_correlation, agents, dx, K0).detach()
            if ((diagonal(unit) - 1).abs() > 1e-6).any():
                raise ValueError("noise_correlation: expected ones on the diagonal, found others")
            self.noise_correlation = unit
            self._mixing = (self.noise_std[:, :, None] * psd_root(unit)).mT
            self.noise = self._mixing.mT @ self._mixing

    @property
    def disturbances(self) -> int:
        """nd: how many measured signals act on the plant but cannot be steered."""
        return 0 if self.G is None else self.G.shape[2]

    def __len__(self) -> int:
        return self.agents

    def __repr__(self) -> str:
        sizes = f"agents={self.agents}, state_dim={self.state_dim}, input_dim={self.input_dim}"
        sizes += f", disturbances={self.disturbances}" * bool(self.disturbances)
        return f"{type(self).__name__}({sizes})"

    @abstractmethod
    def __getitem__(self, agents: Any) -> "Fleet":
        """The fleet of some of the agents."""

    @abstractmethod
    def step(
        self, x: ArrayLike, u: ArrayLike, time: int = 0, disturbance: ArrayLike | None = None
    ) -> Tensor:
        """(H, dx): what follows `x` (H, dx) and `u` (H, du), with no noise, limits or hardware.

        `disturbance` is (H, nd) or (nd,), and zero by default.
        """

    def _pushed(self, x_next: Tensor, disturbance: ArrayLike | None) -> Tensor:
        """`x_next + G d`."""
        if disturbance is None:
            return x_next
        if self.G is None:
            raise ValueError(NO_G)
        shape = self.agents, self.disturbances
        d = checked("disturbance", disturbance, shape, shape[1:], like=x_next)
        return x_next + times(self.G, d.expand(shape))

    def _state_and_input(self, x: ArrayLike, u: ArrayLike) -> tuple[Tensor, Tensor]:
        x, u = as_tensor("x", x, self.K0), as_tensor("u", u, self.K0)
        check_shape("x", x, self.x0.shape)
        check_shape("u", u, (self.agents, self.input_dim))
        return x, u

    def _disturbance(self, normals: Tensor) -> Tensor:
        """(H, T, dx): the noise that standard `normals` of that shape stand for."""
        normals = normals.to(self.noise)
        return normals * self.noise_std[:, None] if self._mixing is None else normals @ self._mixing

    def _saturate(self, u: Tensor) -> Tensor:
        return u if self.input_limits is None else u.clamp(*self.input_limits)

    def _system(self, A: Tensor, B: Tensor, drift: Tensor | None = None) -> System:
        """What a controller faces if the plant is `x⁺ = A x + B u + G d + drift + w`."""
        drift = torch.zeros_like(self.x0) if drift is None else drift
        plant = System(A, B, drift, self.noise, self.G)
        return plant if self._wiring is None else self._wiring.around(plant)

    def _first(self) -> Tensor:
        """(H, n): the first state of `_system`, but for the sensors' errors."""
        return self.x0.clone() if self._wiring is None else self._wiring.first(self.x0)

    def _chosen(self, agents: Any) -> Tensor:
        return torch.arange(self.agents, device=self.K0.device)[agents].reshape(-1)

    def _options(self, agents: Tensor) -> dict[str, Any]:
        """The shared constructor arguments, for some of the agents."""
        names = ("Q", "R", "noise_std", "K0", "x0", "noise_correlation", "G")
        options = {n: getattr(self, n)[agents] for n in names if getattr(self, n) is not None}
        limits = self.input_limits and tuple(limit[agents] for limit in self.input_limits)
        hardware = self.hardware and of_agents(self.hardware, agents)
        return options | {"input_limits": limits, "hardware": hardware}
