"""The state that the model sees: the measurement, and a window of the steps before it."""

import warnings

import torch
from torch import Tensor

from .._base._linalg import eye_like
from ..data._window import Window
from ._parts import Part, Saved, Setup

_PATIENCE = 50  # steps, in which some agent should have gone on from its last measurement


class Memory(Part):
    """Keeps each agent's longest window, and notices new episodes.

    Attributes:
        state: (H, size) the window at the last `x_next`; NaN if there is none to go on from.
        age: (H,) the steps that it has seen in this episode.
        rest: (H, du) the input that a fresh window takes to have come before.
        used: the part of the window that the model uses.
    """

    state: Saved[Tensor]
    age: Saved[Tensor]
    rest: Saved[Tensor]
    used: Saved[list[int]]
    breaks: Saved[int]

    def start(self, setup: Setup) -> None:
        super().start(setup)
        agents, du, _ = setup.K0.shape
        self.state = setup.K0.new_full((agents, setup.state_size), torch.nan)
        self.age, self.rest = setup.K0.new_zeros(agents), setup.K0.new_zeros(agents, du)
        self.used = list(Window() if setup.finds_memory else setup.window)
        self.breaks = 0
        self.forget()

    def forget(self) -> None:
        (_, du, dx), window = self.setup.K0.shape, self.setup.window
        # Takes a row to the state after it.
        shift = window.shift(dx, du, self.setup.K0)
        self._onward = torch.block_diag(shift, eye_like(self.setup.Q)).roll(dx, 0).T.contiguous()

    def recall(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The state (H, size) at the measurement `x`, and (H,) who starts afresh, if any does."""
        dx = x.shape[1]
        if self.state.shape[1] == dx and x.equal(self.state):
            return x, None
        last = self.state[:, :dx]
        if x.equal(last):
            return self.state, None
        fresh = ~((x - last).abs() <= 2e-7 * x.abs()).all(1)  # it may have been through float32
        rest = self.rest if self.setup.limits is None else self.rest.clamp(*self.setup.limits)
        going_on = torch.cat([x, self.state[:, dx:]], 1)
        return torch.where(fresh[:, None], self.setup.window.at_rest(x, rest), going_on), fresh

    def advance(
        self, row: Tensor, fresh: Tensor | None, mask: Tensor | None, step: int
    ) -> Tensor | None:
        """Take in a `row` (H, size + du + dx). Returns (H,) whose row counts; None if all do."""
        dx, size = self.setup.K0.shape[2], self.state.shape[1]
        self.state = row @ self._onward if size > dx else row[:, -dx:]
        if mask is not None:
            self.state = torch.where(mask[:, None], self.state, torch.nan)
        if size == dx:
            return mask
        age = self.age if fresh is None else self.age * ~fresh
        self.age = age + 1
        self.breaks = self.breaks + 1 if len(age) and not age.any() else 0
        if self.breaks == _PATIENCE:
            warnings.warn(
                f"observe: for {_PATIENCE} steps no x was the x_next before it, so every window "
                "starts afresh and nothing is learned. Pass each measurement on as it is",
                RuntimeWarning,
                stacklevel=4,
            )
        # A row whose window reaches back before its episode would teach a past that never was.
        # The very first rows are too dear to lose, and a plant is usually at rest before them.
        measurements, inputs, averages = self.used
        whole = age >= max(1, min(step, max(measurements, inputs) + 2 * averages))
        if mask is not None:
            return whole & mask
        return None if whole.all() else whole
