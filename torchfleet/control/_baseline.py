"""What K0 costs each agent, from the steps in which it played K0 alone."""

import math

import torch
from torch import Tensor

from ._parts import Part, Saved, Setup


class Baseline(Part):
    """Fits K0's cost as `rate` for each step, plus `multiple` times the demand.

    The demand is the cost of the jumps in the error that no law caused, as they fade: new set
    points, and the starts of episodes.

    Attributes:
        sums: (H, 4) the faded record: its steady cost, steps, transient cost and demand.
        steps, measured_at: (H,) how many steps were ever measured, and when the last was.
        peak, largest: (H,) the cost of the largest error, and of the largest jump, on K0.
    """

    sums: Saved[Tensor]
    steps: Saved[Tensor]
    measured_at: Saved[Tensor]
    peak: Saved[Tensor]
    largest: Saved[Tensor]

    def start(self, setup: Setup) -> None:
        super().start(setup)
        self.sums = setup.K0.new_zeros(len(setup.K0), 4)
        self.steps = self.measured_at = self.peak = self.largest = self.sums[:, 0]
        self.forget()

    def forget(self) -> None:
        self.rate, self.multiple = (self.sums[:, ::2] / self.sums[:, 1::2]).nan_to_num(0.0).T

    @property
    def young(self) -> Tensor:
        return self.steps < self.setup.thresholds.first_steps

    def measure(
        self, agents: Tensor, cost: Tensor, steps: Tensor, demand: Tensor, path: Tensor, now: int
    ) -> None:
        """Enter a period on K0 alone. All are (H,), and `agents` flags those that had one.

        `path` is the demand of a reference that keeps moving, whose share of the cost lasts.
        """
        rules = self.setup.thresholds
        transient = (cost - self.rate * steps).clamp(min=0).minimum(rules.envelope * demand)
        transient = transient * (demand / (demand + path)).nan_to_num(0.0)
        period = torch.stack([cost - transient, steps, transient, demand], 1)
        # A few steps between two stops must not wipe out a long record.
        kept = rules.forgetting ** (steps / (rules.review_growth * self.steps)).clamp(max=1)
        self.sums = period.addcmul(self.sums, kept[:, None]).where(agents[:, None], self.sums)
        self.steps, self.measured_at = (
            self.steps + steps * agents,
            self.measured_at.where(~agents, now),
        )
        self.forget()

    def bound(self, agents: Tensor, level: Tensor) -> None:
        """Exploration only adds to K0's cost, so a low `level` (H,) with it lowers the record."""
        rate = (level + self.rate / 2).minimum(self.rate)
        steady = (rate * self.sums[:, 1]).where(agents, self.sums[:, 0])
        self.sums = torch.cat([steady[:, None], self.sums[:, 1:]], 1)
        self.forget()

    def freshness(self, now: int) -> Tensor:
        """(H,) the share of the record that is believed. As it falls, K0 is measured again."""
        age = (now - self.measured_at).clamp(min=1)
        return (self.setup.thresholds.shelf_life * self.sums[:, 1] / age).clamp(max=1)

    def per_step(self, predicted: Tensor, now: int) -> Tensor:
        """(H,) the rate to hold a trial to. `predicted` is a model's: 0 if none, inf if unbounded.

        A record from rest understates K0's cost, which may grow as a random walk's does. So the
        model is believed as far as that growth allows.
        """
        rules, (_, length, transient, _) = self.setup.thresholds, self.sums.T
        paid = self.rate + (transient / length).nan_to_num(0.0) * predicted.isfinite()
        most = (rules.extrapolation * now * paid / self.steps).nan_to_num(0.0)
        most = most.where(~self.young | predicted.isinf(), math.inf)
        return (self.rate * self.freshness(now)).maximum(predicted.minimum(most))
