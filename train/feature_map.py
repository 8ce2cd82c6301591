"""Swap in a nonlinear feature map, and train it with Adam while DFW trains Φ."""

import torch

from torchfleet import DFW, SharedDynamics, Transitions, fit, fleets
from torchfleet.features import MLP

torch.manual_seed(0)
fleet = fleets.nonlinear_cartpole(agents=20)
x = torch.rand(20, 200, 4, dtype=torch.float64) * 3 - 1.5  # wide angles
u = torch.rand(20, 200, 1, dtype=torch.float64) * 3 - 1.5
x_next = torch.stack([fleet.step(x[:, t], u[:, t]) for t in range(200)], 1)
data = Transitions(x, u, x_next + 0.02 * torch.randn_like(x))
train, test = data[:, :150], data[:, 150:]

features = MLP(state_dim=4, input_dim=1)  # or Polynomial(3), or any nn.Module of (x, u)
model = SharedDynamics(4, 1, rank=6, agents=20, features=features)
dfw = DFW(model, lr=0.5, preconditioner="fleet")
adam = torch.optim.Adam(features.parameters(), lr=0.01)

for _ in range(200):
    model.fit_heads(train)  # rows, not moments: the map keeps changing
    model.zero_grad()
    model.loss(train).backward()
    dfw.step()
    adam.step()

model.fit_heads(train)
linear, learned = fit(train).loss(test).item(), model.loss(test).item()
print(f"held-out loss: {linear:.4f} linear, {learned:.4f} with the map")
