"""A fleet in the noise of one seed."""

import math
from functools import partial

import torch
from torch import Tensor

from .._base._checks import name_agents
from .._base._random import NoiseStream
from ._fleet import Fleet
from ._reference import now


class Plant:
    """Steps the whole state s, which starts with the measurement. With no hardware, s is x."""

    def __init__(self, fleet: Fleet, seed: int, first_agent: int) -> None:
        self.fleet, self._wiring = fleet, fleet._wiring
        stream = partial(NoiseStream, seed, agents=fleet.agents, first=first_agent)
        self._w = stream("noise", width=fleet.x0.shape[1])
        if self._wiring is not None:
            self._sensors = stream("sensors", width=fleet.state_dim)
            self._loads = stream("loads", width=self._wiring.loads)
            self._before = stream("first reading", width=fleet.state_dim)

    def first(self) -> Tensor:
        if self._wiring is None:
            return self.fleet.x0.clone()
        error, _ = self._wiring.scaled(self._before.take(0, 1), self._loads.take(0, 1))
        return self._wiring.first(self.fleet.x0, error[:, 0])

    def noise(self, time: int, steps: int) -> Tensor:
        """(H, steps, n), for the steps from `time` on."""
        w = self.fleet._disturbance(self._w.take(time, steps))
        if self._wiring is None:
            return w
        normals = self._sensors.take(time, steps), self._loads.take(time, steps)
        errors, gusts = self._wiring.scaled(*normals)
        return torch.cat([errors, w, gusts], 2)

    def step(
        self, s: Tensor, u: Tensor, noise: Tensor, time: int, disturbance: Tensor | None = None
    ) -> Tensor:
        """`disturbance` may be a forecast. A subclass's `step` need not know the keyword."""
        felt = {} if disturbance is None else {"disturbance": now(disturbance)}
        if self._wiring is None:
            return self.fleet.step(s, u, time, **felt) + noise
        return self._wiring.step(lambda x, u: self.fleet.step(x, u, time, **felt), s, u, noise)


def check_bounded(values: Tensor, time: int, under: str = "") -> None:
    if not math.isfinite(values.square().sum().item()):
        who = name_agents(~values.square().sum(1).isfinite())
        raise ValueError(f"simulate: {who} diverged{under}: the state is not finite at step {time}")
