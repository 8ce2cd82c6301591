"""The state that a law sees: the measurement, and what is remembered of the steps before it."""

import math
import warnings

import torch
from torch import Tensor

from .._base._linalg import eye_like
from ..data._window import Window
from ._parts import Part, Saved, Setup

_PATIENCE = 50  # steps, in which some agent should have gone on from its last measurement
_BRIDGED = 5  # lost readings in a row, after which the window no longer describes the plant


class Memory(Part):
    """Keeps each agent's state in the longest `Layout`, and notices new episodes.

    Attributes:
        state: (H, size) the state at the last `x_next`; NaN if there is none to go on from.
        standby: after a masked row, the states that go on from it if that was a lost reading.
        applied: (H, du) the latest input.
        age: (H,) the steps that it has seen in this episode.
        unseen, seen: (H,) the latest steps in a row without a reading, and with one.
        rest: (H, du) the input that a fresh window takes to have come before.
        used: the part of the window that the model uses.
    """

    state: Saved[Tensor]
    standby: Saved[Tensor | None]
    applied: Saved[Tensor]
    age: Saved[Tensor]
    unseen: Saved[Tensor | None]
    seen: Saved[Tensor | None]
    rest: Saved[Tensor]
    used: Saved[list[int]]
    breaks: Saved[int]

    def start(self, setup: Setup) -> None:
        super().start(setup)
        agents, du, _ = setup.K0.shape
        self.state = setup.K0.new_full((agents, setup.state_size), torch.nan)
        self.age, self.rest = setup.K0.new_zeros(agents), setup.K0.new_zeros(agents, du)
        self.applied = self.rest if setup.limits is None else self.rest.clamp(*setup.limits)
        self.used = list(Window() if setup.finds_memory else setup.window)
        self.breaks, self.standby, self.unseen, self.seen = 0, None, None, None
        self.forget()

    def forget(self) -> None:
        self._layout, self._windowed = self.setup.layout, any(self.setup.window)
        shift, dx = self._layout.shift(self.setup.K0), self._layout.dx
        # Takes a row to the state after it.
        self._onward = torch.block_diag(shift, eye_like(self.setup.Q)).roll(dx, 0).T.contiguous()

    def guess(self, otherwise: Tensor) -> Tensor:
        """(H, dx) what stands in for a lost reading."""
        known = (self.state if self.standby is None else self.standby)[:, : self._layout.dx]
        return known.where(known.isfinite(), otherwise)

    def turn(self, turns: Tensor) -> None:
        """Add `turns` (H, dx) to every remembered measurement."""
        if turns.any():
            shift = self._layout.at_rest(turns, 0 * self.rest)
            self.state = self.state + shift
            self.standby = None if self.standby is None else self.standby + shift

    def recall(
        self, x: Tensor, d: Tensor | None = None, blind: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """The state (H, size) at the measurement `x` under the disturbance `d`, and (H,) who starts
        afresh, if any does. For those flagged as `blind`, `x` is the `guess`.
        """
        state, fresh = self._going_on(x, blind)
        layout = self._layout
        if fresh is not None:
            rest = self.rest if self.setup.limits is None else self.rest.clamp(*self.setup.limits)
            anew = layout.at_rest(x, rest, d)
            if layout.moves:  # the actuator is where it was
                anew[:, layout.modelled :][:, : 2 * layout.du] = self.applied.repeat(1, 2)
            state = anew.where(fresh[:, None], state)
        return (state if d is None else torch.cat([state[:, : -layout.nd], d], 1)), fresh

    def _going_on(self, x: Tensor, blind: Tensor | None) -> tuple[Tensor, Tensor | None]:
        dx, state = x.shape[1], self.state
        if state.shape[1] == dx and x.equal(state):
            return x, None
        if x.equal(state.narrow(1, 0, dx)):
            return state, None
        fresh = ~((x - state[:, :dx]).abs() <= 2e-7 * x.abs()).all(1)  # it may have been float32
        if self.standby is not None:
            lost = torch.zeros_like(fresh) if blind is None else blind
            if self.unseen is not None:
                lost = lost | ((self.unseen > 0) & (self.unseen <= _BRIDGED))
            state, fresh = self.standby, fresh & ~(lost & self.standby.isfinite().all(1))
        return torch.cat([x, state[:, dx:]], 1), fresh if fresh.any() else None

    def advance(
        self,
        row: Tensor,
        fresh: Tensor | None,
        mask: Tensor | None,
        blind: Tensor | None,
        step: int,
    ) -> Tensor | None:
        """Take in a `row` (H, size + du + dx). Returns (H,) whose row counts; None if all do.

        Where `mask` is False it ends in a prediction, and where it is `blind` it begins with one.
        """
        dx, size = self._layout.dx, self.state.shape[1]
        _, self.applied, x_next = row.split_with_sizes((size, self._layout.du, dx), 1)
        self.state, self.standby = row.mm(self._onward) if size > dx else x_next, None
        if mask is not None:
            self.standby, self.state = self.state, self.state.where(mask[:, None], torch.nan)
        if blind is not None or self.unseen is not None:
            self._count_readings(blind, fresh)
        if not self._windowed:
            return mask
        age = self.age if fresh is None else self.age * ~fresh
        self.age = age + 1
        self.breaks = self.breaks + 1 if fresh is not None and len(age) and fresh.all() else 0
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
        least = max(1, min(step, max(measurements, inputs) + 2 * averages))
        if mask is None and self.seen is None and len(age) and age.min().item() >= least:
            return None
        whole = age >= least
        if self.seen is not None:  # and so would a guess among its measurements
            whole &= self.seen > measurements
        if mask is not None:
            return whole & mask
        return None if whole.all() else whole

    def _count_readings(self, blind: Tensor | None, fresh: Tensor | None) -> None:
        if self.unseen is None or self.seen is None:
            self.unseen, self.seen = 0 * self.age, self.age + math.inf
        blind = torch.zeros_like(self.age).bool() if blind is None else blind
        self.unseen, self.seen = (self.unseen + 1) * blind, (self.seen + 1).where(~blind, 0)
        if fresh is not None:  # a window that began with a guess is not gone on with
            self.unseen = self.unseen + _BRIDGED * (fresh & blind)
