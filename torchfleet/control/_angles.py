"""Measurements that wrap at ±π."""

import math
import warnings

import torch
from torch import Tensor

from ._parts import Part, Saved, Setup

_NEAR = 0.1 * math.pi  # of both ends of its range, between which an undeclared angle jumps


class Angles(Part):
    """Adds whole turns to the declared entries, so that no other part meets a wrap.

    The reference is made continuous, and the measurement is put within half a turn of it.

    Attributes:
        centre: (H, dx) the latest reference, so continued.
        extent: (2, H, dx) the least and the greatest measurements so far.
    """

    centre: Saved[Tensor]
    extent: Saved[Tensor]
    warned: Saved[bool]

    def start(self, setup: Setup) -> None:
        super().start(setup)
        self.centre, self.warned = torch.zeros_like(setup.Q[:, 0]), False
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
        low, high = self.extent
        low, high = low.minimum(x_next.amin(1)), high.maximum(x_next.amax(1))
        self.extent = torch.stack([low, high])
        if self.warned or not (crossed := (x_next - x).abs_() > math.tau - 2 * _NEAR).any():
            return
        signed, positive = (
            (low > start - 0.1 * _NEAR) & (high < start + math.tau + 0.1 * _NEAR)
            for start in (-math.pi, 0)
        )
        # Noise that is as large as a turn crosses too, but it fills no range so exactly for long.
        smooth = ((x_next - x).abs() < math.pi / 2).sum(1) >= 3 * crossed.sum(1)
        wraps = (crossed.any(1) & smooth & (signed | positive) & (self._turn == 0)).any(0)
        if wraps.any():
            self.warned, entries = True, wraps.nonzero()[:, 0].tolist()
            warnings.warn(
                f"x jumped by about 2π in the entries {entries}, as an angle does when it wraps. "
                f"If they are angles, pass angles={sorted([*entries, *self.setup.angles])}, or "
                "the controller will turn the long way",
                RuntimeWarning,
                stacklevel=2,
            )
