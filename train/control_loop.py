"""Control a fleet one step at a time. Put your own plant in place of `plant`."""

import torch
from torch.utils.tensorboard import SummaryWriter

from torchfleet import AdaptiveLQR, fleets, lqr, lqr_cost

torch.manual_seed(0)
fleet = fleets.cartpole(agents=25)


def plant(x, u):
    return fleet.step(x, u) + 0.1 * torch.randn_like(x)


controller = AdaptiveLQR(fleet.K0, fleet.Q, fleet.R)
x = fleet.x0
with SummaryWriter("logs/control_loop") as writer:
    for step in range(500):
        u = controller.act(x)
        x_next = plant(x, u)
        controller.observe(x, u, x_next)
        writer.add_scalar("cost", (x.square().sum(1) + u.square().sum(1)).mean(), step)
        x = x_next

problem = fleet.A, fleet.B, fleet.Q, fleet.R
best = lqr_cost(*problem, lqr(*problem).K)
before, after = ((lqr_cost(*problem, K) / best).mean() for K in (fleet.K0, controller.K))
print(f"cost over the optimum: {before:.3f} with K0, {after:.3f} with the learned gains")
