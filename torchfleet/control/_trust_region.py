"""How far an input may depart from K0's."""

import math

import torch
from torch import Tensor

from .._base._linalg import diagonal
from ._parts import Part, Saved, Setup


class TrustRegion(Part):
    """Bounds each entry of `u - K0(x)`. The account sees harm only after a move; this acts before.

    A bounded push cannot make a stable loop diverge. Attributes are (H, du).

    Attributes:
        earned: the radius that trials have shown to be safe.
        granted: the radius that a model's prediction calls for. The larger of the two holds.
        wanted: the largest departure that was asked for since the last review.
        inputs: (H, du, 3) the count, mean and sum of squares of K0's inputs, while it is measured.
        gaps: the sum of how far the actuator changed those.
    """

    earned: Saved[Tensor]
    granted: Saved[Tensor]
    wanted: Saved[Tensor]
    inputs: Saved[Tensor]
    gaps: Saved[Tensor]

    def start(self, setup: Setup) -> None:
        super().start(setup)
        self.inputs = setup.K0.new_zeros(*setup.K0.shape[:2], 3)
        self.earned = self.granted = self.wanted = self.gaps = self.inputs[..., 0]
        self.forget()

    def forget(self) -> None:
        self.radius = self.earned.maximum(self.granted)

    def share(self, departure: Tensor) -> Tensor | None:
        """(..., H) how much of each `departure` (..., H, du), a size, lies within; None if all."""
        if not (departure > self.radius).any():
            return None
        return (self.radius / departure).nan_to_num_(1.0).amin(-1).clamp_(max=1)

    def observe(self, departure: Tensor, backup: Tensor, measuring: Tensor | None) -> None:
        """Note the sizes asked for and K0's inputs: (H, du) of a step, or (T, H, du) of a block."""
        block = departure.ndim > 2
        self.wanted = self.wanted.maximum(departure.amax(0) if block else departure)
        if measuring is not None:
            (count, mean, squares), steps = self.inputs.unbind(2), measuring.unsqueeze(1).to(backup)
            gap = (backup - mean).mul_(steps)
            square = gap * gap
            if block:
                gap, square, steps = gap.sum(0), square.sum(0), steps * len(backup)
            count = count + steps
            shift = gap / count.clamp(min=1)
            squares = squares + (square - gap * shift)  # if fused, one step would show a spread
            self.inputs = torch.stack([count, mean + shift, squares], 2)

    def missed(self, gap: Tensor, measuring: Tensor | None) -> Tensor:
        """(H,) for whom the size `gap` (H, du) of the applied input less that asked for is large.

        What the actuator does to K0's inputs too, such as rounding, does not count.
        """
        if measuring is not None:
            self.gaps = self.gaps + gap.where(measuring[:, None], 0)
        rules, usual = self.setup.thresholds, self.gaps / self.inputs[..., 0].clamp(min=1)
        return (gap > rules.actuator * self.radius + rules.usual_gaps * usual).any(1)

    @property
    def spread(self) -> Tensor:
        """The standard deviation of K0's inputs."""
        return (self.inputs[..., 2].clamp(min=0) / self.inputs[..., 0].clamp(min=1)).sqrt()

    def review(self, agents: Tensor, growth: Tensor, cost: Tensor, failures: Tensor) -> Tensor:
        """Keep twice what was used, and at most `growth` times the radius so far.

        All are (H,). The `cost` of a step sizes inputs that K0 leaves alone. Returns who still
        asks for more than the radius.
        """
        used = self.radius.minimum(self.wanted.where(self.wanted > 0, math.inf))
        earned = (2 * used.nan_to_num(posinf=0.0)).minimum(self.radius * growth[:, None])
        earned = earned.maximum(self._least(cost, failures))
        pressed = (self.wanted > earned.maximum(self.granted)).any(1) | ~self.wanted.any(1)
        self.set(agents, earned)
        return pressed & agents

    def restart(self, agents: Tensor, known: Tensor, cost: Tensor, failures: Tensor) -> None:
        """Begin again from the first radius. Where K0 sets none, `known` (H, du) is safe."""
        self.granted = self.granted.where(~agents[:, None], 0)
        self.set(agents, self._least(cost, failures).maximum(known * (self.spread == 0)))

    def _least(self, cost: Tensor, failures: Tensor) -> Tensor:
        least = self.setup.thresholds.first_radius * self.spread
        least = least.where(least > 0, 0.01 * (cost[:, None] / diagonal(self.setup.R)).sqrt())
        return least * 0.5 ** failures[:, None]

    def widen(self, pace: Tensor, departure: Tensor) -> None:
        """At a `pace` (H,) from 0 to 1, wherever a step's `departure` (H, du) was cut."""
        wider = self.radius * self.setup.thresholds.widening ** pace[:, None]
        self.earned = wider.where((departure > self.radius) & (pace[:, None] > 0), self.earned)
        self.forget()

    def shrink(self, agents: Tensor) -> None:
        self.set(agents, self.radius.minimum(self.wanted) / 2)

    def set(self, agents: Tensor, earned: Tensor | float) -> None:
        self.earned = self.earned.where(~agents[:, None], earned)
        self.wanted = self.wanted.where(~agents[:, None], 0)
        self.forget()

    def grant(self, agents: Tensor, radius: Tensor) -> None:
        self.granted = radius.where(agents[:, None], self.granted)
        self.forget()
