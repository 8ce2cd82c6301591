"""Learn one basis for 100 cartpoles from logged rows: the paper's Algorithm 3."""

import torch
from torch.utils.tensorboard import SummaryWriter

from torchfleet import DFW, SharedDynamics, Transitions, fleets, subspace_distance

torch.manual_seed(0)
fleet = fleets.cartpole(agents=100)

xs, us = [fleet.x0], []
for _ in range(300):
    us.append((fleet.K0 @ xs[-1][..., None])[..., 0] + torch.randn(100, 1))
    xs.append(fleet.step(xs[-1], us[-1]) + 0.1 * torch.randn(100, 4))
data = Transitions.from_trajectories(torch.stack(xs, 1), torch.stack(us, 1)).moments()

model = SharedDynamics(state_dim=4, input_dim=1, rank=5, agents=100)
optimizer = DFW(model, lr=1.0, preconditioner="fleet")  # the paper's step: 0.25, "agent"

with SummaryWriter("logs/dfw_loop") as writer:
    for step in range(100):
        model.fit_heads(data)
        optimizer.zero_grad()
        loss = model.loss(data)
        loss.backward()
        optimizer.step()
        distance = subspace_distance(model.phi, fleet.phi)
        writer.add_scalar("loss", loss.item(), step)
        writer.add_scalar("subspace_distance", distance, step)

print(f"loss {loss.item():.4f}, subspace distance {distance:.3f}")
