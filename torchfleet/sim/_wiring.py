"""`Hardware` as matrices: one step of it, and the linear system that it makes with a plant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base._limits import check_numbers
from .._base._linalg import eye_like, times


class System(NamedTuple):
    """`s⁺ = A s + B u + G d + drift + noise`, where the measurement is the first entries of s."""

    A: Tensor
    B: Tensor
    drift: Tensor
    noise: Tensor  # its covariance
    G: Tensor | None = None


class Wiring:
    """The whole state is `s = [y; x; h]`, and h holds loads, actuators and commands on their way.

    With y in the state, a differenced speed is a linear function of s like any other.
    """

    def __init__(self, hardware: Any, K0: Tensor, dx: int) -> None:
        """`hardware` comes from `for_each_agent`."""
        agents, du, dy = K0.shape
        self.hardware, period = hardware, hardware.period[:, None]
        self.loads = loads = hardware.disturbance.shape[1]
        longest = int(hardware.delay.max()) if agents else 0
        held = loads + du * (1 + longest)
        self.sizes = dy, dx, held
        check_numbers("hardware", agents, sum(self.sizes), sum(self.sizes))

        # `_drive` takes [h; u] to [the plant's input; what is added to its next state; h⁺].
        unit = K0.new_ones(held + du).diag().expand(agents, -1, -1)
        load, actuator, waiting, command = unit.split([loads, du, du * longest, du], 1)
        queue = torch.cat([command, waiting], 1)  # newest first
        places = hardware.delay * du + torch.arange(du, device=K0.device)
        due = queue.take_along_dim(places[..., None], 1)
        pole = torch.exp(-period / hardware.lag.abs())[..., None]
        actuator = pole * actuator + (1 - pole) * due
        if hardware.disturbance_matrix is None:
            effects = [actuator + load, K0.new_zeros(agents, dx, held + du)]
        else:
            effects = [actuator, hardware.disturbance_matrix @ load]
        fade = torch.exp(-period / hardware.disturbance_time.abs())
        self._drive = torch.cat(
            [*effects, fade[..., None] * load, actuator, queue[:, : du * longest]], 1
        )
        self._parts = du, dx, held
        self._gusts = hardware.disturbance * (1 - fade.square()).sqrt()

        # y⁺ = `_new` readings - `_old` y
        self._old = K0.new_zeros(agents, dy, dy)
        pairs = enumerate(hardware.differenced or ())
        entries = [(agent, *pair) for agent, each in pairs for pair in each.items()]
        if entries:
            self._old[tuple(torch.tensor(entries, device=K0.device).T)] = 1
        self._direct = 1 - self._old.sum(2)
        self._old /= period[..., None]
        self._new = self._direct.diag_embed() + self._old
        self._differences, self.rounds = bool(entries), bool(hardware.resolution.any())
        self._exact = hardware.resolution == 0
        self._C = hardware.measure
        if self._C is None:
            self._C = eye_like(self._old).expand(agents, -1, -1)

    def first(self, x: Tensor, error: Tensor | None = None) -> Tensor:
        """(H, n): the state of idle hardware on a plant at `x`, whose sensors err by `error`."""
        y = times(self._C, x) if error is None else self._read(x, error)
        return torch.cat([y * self._direct, x, x.new_zeros(len(x), self.sizes[2])], 1)

    def scaled(self, sensors: Tensor, loads: Tensor) -> tuple[Tensor, Tensor]:
        """The sensors' errors (H, T, dy) and the pushes on h, from standard normals."""
        gusts = loads.to(self._gusts) * self._gusts[:, None]
        gusts = torch.nn.functional.pad(gusts, (0, self.sizes[2] - self.loads))
        return sensors.to(gusts) * self.hardware.sensor_noise[:, None], gusts

    def step(
        self, plant: Callable[[Tensor, Tensor], Tensor], s: Tensor, u: Tensor, noise: Tensor
    ) -> Tensor:
        """The next state. `noise` (H, n) is the sensors' error, w, and the push on h."""
        (y, x, h), (error, w, gust) = s.split(self.sizes, 1), noise.split(self.sizes, 1)
        applied, push, h = times(self._drive, torch.cat([h, u], 1)).split(self._parts, 1)
        x = plant(x, applied) + push + w
        y_next = self._read(x, error)
        if self._differences:
            y_next = y_next * self._direct + times(self._old, y_next - y)
        return torch.cat([y_next, x, h + gust], 1)

    def _read(self, x: Tensor, error: Tensor) -> Tensor:
        y, size = times(self._C, x) + error, self.hardware.resolution
        return torch.where(self._exact, y, (y / size).round() * size) if self.rounds else y

    def mixing(self) -> Tensor:
        """(H, n, n): what the `noise` of `step` adds to the next state, but for rounding."""
        dy, dx, _ = self.sizes
        mixing = self._C.new_ones(len(self._C), sum(self.sizes)).diag_embed()
        mixing[:, :dy, :dy], mixing[:, :dy, dy : dy + dx] = self._new, self._new @ self._C
        return mixing

    def around(self, plant: System) -> System:
        """`plant` with this hardware. Rounding to q counts as white noise of variance q² / 12."""
        (dy, dx, held), n = self.sizes, sum(self.sizes)
        applied, push, h = self._drive.split(self._parts, 1)
        both = h.new_zeros(len(h), n, dy + dx + h.shape[2])
        both[:, dy:, dy + dx :] = torch.cat([plant.B @ applied + push, h], 1)
        both[:, dy : dy + dx, dy : dy + dx] = plant.A
        mixing = self.mixing()
        both = mixing @ both
        both[:, :dy, :dy] = -self._old
        errors = self.hardware.sensor_noise.square() + self.hardware.resolution.square() / 12
        rest = torch.nn.functional.pad(self._gusts.square(), (dx, held - self.loads))
        noise = torch.cat([errors, rest], 1).diag_embed()
        noise[:, dy : dy + dx, dy : dy + dx] = plant.noise
        drift = times(mixing[..., dy : dy + dx], plant.drift)
        A, B = both[..., :n].contiguous(), both[..., n:].contiguous()
        G = None if plant.G is None else mixing[..., dy : dy + dx] @ plant.G
        return System(A, B, drift, mixing @ noise @ mixing.mT, G)
