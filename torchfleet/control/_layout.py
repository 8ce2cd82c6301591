"""The state that a law sees: the model's window, and what the user's declarations add to it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data._window import Window


class Layout(NamedTuple):
    """`s = [window; u(t - 1); u(t - 2); d(t)]`, for dx measurements, du inputs and nd disturbances.

    The two past inputs are there only if moves have a cost or a limit. A move is then a function
    of the state, so its cost is part of Q, and every law minimises it as it is.

    To the window and to the learner, the measured disturbances d are inputs that come before u. To
    a law they are a state that it cannot reach, whose next value is known and not predicted.
    """

    window: Window
    dx: int
    du: int
    nd: int = 0
    moves: bool = False

    @property
    def modelled(self) -> int:
        """The length of the window."""
        return self.window.size(self.dx, self.nd + self.du)

    @property
    def added(self) -> int:
        """The length of the rest."""
        return 2 * self.du * self.moves + self.nd

    @property
    def size(self) -> int:
        return self.modelled + self.added

    def within(self, longer: "Layout") -> Tensor:
        """The places of this state's entries in one with a `longer` window."""
        window = self.window.within(longer.window, self.dx, self.nd + self.du)
        return torch.cat([window, torch.arange(longer.modelled, longer.size)])

    def last_input(self, state: Tensor) -> Tensor:
        """u(t - 1) of a `state` with any window."""
        return state[..., -self.added :][..., : self.du]

    def disturbance(self, state: Tensor) -> Tensor:
        return state[..., state.shape[-1] - self.nd :]

    def past(self, state: Tensor, u: Tensor) -> Tensor:
        """All of the next state but its measurement, with zero for its disturbance."""
        if not self.added:
            return self.window.past(state, u, self.dx)
        inputs = torch.cat([self.disturbance(state), u], -1)
        parts = [self.window.past(state[..., : self.modelled], inputs, self.dx)]
        parts += [u, self.last_input(state)] if self.moves else []
        return pad(torch.cat(parts, -1), (0, self.nd))

    def shift(self, like: Tensor) -> Tensor:
        """`past` as a matrix on `[state; u]`."""
        units = torch.eye(self.size + self.du, dtype=like.dtype, device=like.device)
        return self.past(units[:, : -self.du], units[:, -self.du :]).T

    def at_rest(self, x: Tensor, u: Tensor, d: Tensor | None = None) -> Tensor:
        """The state of a plant that has always shown `x` under `u` and `d`, or no disturbance."""
        if not self.added:
            return self.window.at_rest(x, u)
        d = u.new_zeros(*u.shape[:-1], self.nd) if d is None else d
        window = self.window.at_rest(x, torch.cat([d, u], -1))
        return torch.cat([window, *[u] * (2 * self.moves), d], -1)

    def move_cost(self, S: Tensor, size: int) -> Tensor:
        """(H, size, size) the cost `ΔuᵀSΔu` of the latest move, on a state of any window."""
        units = torch.eye(size).to(S)[size - self.added :]
        move = units[: self.du] - units[self.du : 2 * self.du]
        return move.T @ S @ move

    def for_model(self, rows: Tensor, skipped: int = 0) -> Tensor:
        """`rows` that begin with s, less its first `skipped` entries, without the past inputs."""
        if not self.moves:
            return rows
        start = self.modelled - skipped
        return torch.cat([rows[..., :start], rows[..., start + 2 * self.du :]], -1)

    def from_model(self, columns: Tensor) -> Tensor:
        """Weights on the rows of `for_model` as weights on the whole rows."""
        before, after = columns[..., : self.modelled], columns[..., self.modelled :]
        return torch.cat([before, pad(after, (2 * self.du * self.moves, 0))], -1)
