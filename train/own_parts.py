"""A learner, a schedule and a safeguard of your own, under the stock supervisor."""

import torch

from torchfleet import AdaptiveLQR, fleets, lqr_cost, simulate
from torchfleet.control import Estimate, Learner, Safeguard, Schedule


class Pooled(Learner):
    """One least-squares model for all agents."""

    saved = ("moments",)
    moments = None

    def observe(self, data):
        self.moments = data.moments() if self.moments is None else self.moments + data.moments()

    def refit(self):
        weights = self.moments.yz.sum(0) @ torch.linalg.pinv(self.moments.zz.sum(0))
        return Estimate(weights.expand(len(self.moments), -1, -1))


class EveryFifty(Schedule):
    def epoch_end(self, epoch, step):
        return step + 50

    def exploration(self, epoch, design, learned):
        return 0.1 / epoch * torch.eye(self.setup.K0.shape[1]).expand(len(learned), -1, -1)


class SmallGains(Safeguard):
    def admit(self, design):
        return design.K.norm(dim=(1, 2)) < 5


fleet = fleets.thermal(agents=10)
parts = {"learner": Pooled(), "schedule": EveryFifty(), "safeguard": SmallGains()}
controller = AdaptiveLQR(fleet.K0, fleet.Q, fleet.R, **parts)
simulate(fleet, controller, steps=200)

learned, first = (lqr_cost(fleet.A, fleet.B, fleet.Q, fleet.R, K) for K in (controller.K, fleet.K0))
share = (~controller.on_K0).double().mean()
print(f"share on a learned law: {share:.2f}; its cost over K0's: {(learned / first).mean():.2f}")
