"""Train Φ on control cost, by differentiating through the Riccati equation."""

import torch

from torchfleet import SharedDynamics, fleets, lqr, lqr_cost

fleet = fleets.aircraft(agents=30)
truth = fleet.A, fleet.B, fleet.Q, fleet.R
best = lqr_cost(*truth, lqr(*truth).K)

# Rank 3 cannot hold this fleet. Start from the basis that is best for prediction ...
systems = torch.cat([fleet.A, fleet.B], 2).mT.flatten(1)
model = SharedDynamics(state_dim=6, input_dim=2, rank=3, agents=30)
model.phi.data = torch.linalg.svd(systems).Vh[:3].T.clone()
model.theta.data = systems @ model.phi.data

# ... and move to the one that is best for control.
optimizer = torch.optim.Adam(model.parameters(), lr=1e-3)
history = []
for _ in range(100):
    K = lqr(*model.matrices(), fleet.Q, fleet.R, solver="doubling").K
    ratio = lqr_cost(*truth, K) / best
    loss = ratio[ratio.isfinite()].log().mean()  # a gain that is unstable has no gradient
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    history.append(loss.exp().item())

print(f"cost over the optimum: {history[0]:.4f} before, {history[-1]:.4f} after")
