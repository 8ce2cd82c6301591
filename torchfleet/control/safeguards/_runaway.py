"""Notice a K0 that does not stabilise, and a state that runs away under any law."""

import math
import warnings

import torch
from torch import Tensor

from ..._base._checks import name_agents
from .._parts import Part, Saved, Setup

_FIRST = 16  # rows that show how large an agent's steps are
_ROWS = 8  # for which a state must run away
_EXPLAINED = 300  # times the noise, for a model of a step to be believed


class RunawayMonitor(Part):
    """Follows the size of each agent's steps, `x_next - x`, with no model.

    Attributes:
        motion: (H, dx) the mean square of the first steps.
        growth: (H,) the logarithm of how far the steps have lately grown on K0.
    """

    motion: Saved[Tensor]
    rows: Saved[Tensor]
    far: Saved[Tensor]
    warned: Saved[bool]
    last: Saved[Tensor]
    peak: Saved[Tensor]
    growth: Saved[Tensor]
    looked: Saved[int]

    def start(self, setup: Setup) -> None:
        super().start(setup)
        (agents, _, dx), zeros = setup.K0.shape, setup.K0.new_zeros
        self.motion, self.last, self.rows = zeros(agents, dx), zeros(agents, dx), zeros(agents, 1)
        self.far, self.warned = zeros(agents), False
        self.peak, self.growth, self.looked = zeros(agents), zeros(agents), 0

    def observe(self, x: Tensor, x_next: Tensor) -> None:
        """Take in rows (H, T, dx), of which those that do not count are zero."""
        self.last = x_next[:, -1] - x[:, -1]
        if (self.rows < _FIRST).any():
            squares = (x_next - x).square()
            moved = squares.any(2, keepdim=True)
            moved = moved & (self.rows[:, None] + moved.cumsum(1) <= _FIRST)
            total = self.motion * self.rows + torch.where(moved, squares, 0).sum(1)
            self.rows = self.rows + moved.sum(1)
            self.motion = total / self.rows.clamp(min=1)
        limit = self.setup.thresholds.runaway**2 * self.motion.amax(1)
        beyond = self.last.square().amax(1) > limit
        if self.warned or not (beyond.any() or self.far.any()):
            return
        self.far = (self.far + ((x_next - x).square().amax(2) > limit[:, None]).sum(1)) * beyond
        if (self.far >= _ROWS).any():
            self.warned = True
            warnings.warn(
                f"the state of {name_agents(self.far >= _ROWS)} is running away: it moves a "
                "million times as fast as at first. Stop the plant, and check K0, its sign "
                "(u = K x) and the input limits",
                RuntimeWarning,
                stacklevel=2,
            )

    def look(self, on_K0: Tensor, quiet: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """At a refit, (H,) each: where K0 is suspect, the cost of the noise below which a model
        may settle that, and zero elsewhere; and where the steps have grown enough to be sure.

        Only growth while K0 plays alone, or `quiet`, counts.
        """
        K0, Q, R, last = self.setup.K0, self.setup.Q, self.setup.R, self.last[:, None]
        size = ((last @ (Q + K0.mT @ R @ K0)) * last).sum((1, 2))
        # A single jump is a kick or a new set point, so it counts only for so much.
        record = torch.where(self.peak > 0, size / self.peak, 1).nan_to_num(1.0).clamp(1, 100)
        # A chain of integrators grows as a power of time, and is not unstable for that.
        usual = min(math.log(2), 3 * math.log(step / max(1, self.looked)))
        self.growth = (self.growth + (record.log() - usual) * quiet).clamp(min=0) * on_K0
        self.peak, self.looked = torch.fmax(self.peak, size), step
        rules = self.setup.thresholds
        noise = size / _EXPLAINED * (self.growth > math.log(rules.suspect_growth))
        return noise, self.growth > math.log(rules.certain_growth)
