"""Measurements that wrap at ±π."""

import math
import warnings

import torch
from torch import Tensor

from ._parts import Part, Saved, Setup

_NEAR = 0.1 * math.pi  # of both ends of its range, between which an undeclared angle jumps
_CALM = 3  # small steps to each such jump, or it may be noise as large as a turn


class Angles(Part):
    """Adds whole turns to the declared entries, so that no other part meets a wrap.

    The reference is made continuous, and the measurement is put within half a turn of it.

    Attributes:
        centre: (H, dx) the latest reference, so continued.
        extent: (2, H, dx) the least and the greatest measurements so far.
        calm: (H, dx) the small steps so far, less several for each that crossed the range.
    """

    centre: Saved[Tensor]
    extent: Saved[Tensor]
    calm: Saved[Tensor]
    warned: Saved[bool]

    def start(self, setup: Setup) -> None:
        super().start(setup)
        self.centre, self.warned = torch.zeros_like(setup.Q[:, 0]), False
        self.calm = self.centre
        self.extent = torch.stack([self.centre + math.inf, self.centre - math.inf])
        self.forget()

    def forget(self) -> None:
        self._turn = torch.zeros_like(self.centre[:1])
        self._turn[:, list(self.setup.angles)] = math.tau

    def turns(self, x: Tensor, near: Tensor) -> Tensor:
        """What to add to `x` (H, dx) to bring it nearest to `near`."""
        return ((near - x) / math.tau).round().nan_to_num(0.0, 0.0, 0.0) * self._turn

    def continued(self, preview: Tensor | None) -> tuple[Tensor | None, Tensor]:
        """The `preview` (H, N, dx) with no wrap since the last one; and its first entry."""
        if preview is None:
            return None, torch.zeros_like(self.centre)
        before = torch.cat([self.centre[:, None], preview[:, :-1]], 1)
        preview = preview + ((before - preview) / math.tau).round().cumsum(1) * self._turn
        return preview, preview[:, 0]

    def check(self, x: Tensor, x_next: Tensor) -> None:
        """Warn of an entry of the rows (H, T, dx) that has kept within one turn, and crosses it."""
        if self.warned:
            return
        low, high = self.extent
        low, high = low.minimum(x_next.amin(1)), high.maximum(x_next.amax(1))
        self.extent = torch.stack([low, high])
        steps = (x_next - x).abs_()
        crossed = steps > math.tau - 2 * _NEAR
        self.calm = self.calm + (steps < math.pi / 2).sum(1) - _CALM * crossed.sum(1)
        if not crossed.any():
            return
        signed, positive = (
            (low > start - 0.1 * _NEAR) & (high < start + math.tau + 0.1 * _NEAR)
            for start in (-math.pi, 0)
        )
        wraps = (crossed.any(1) & (self.calm >= 0) & (signed | positive) & (self._turn == 0)).any(0)
        if wraps.any():
            self.warned, entries = True, wraps.nonzero()[:, 0].tolist()
            warnings.warn(
                f"x jumped by about 2π in the entries {entries}, as an angle does when it wraps. "
                f"If they are angles, pass angles={sorted([*entries, *self.setup.angles])}, or "
                "the controller will turn the long way",
                RuntimeWarning,
                stacklevel=2,
            )
