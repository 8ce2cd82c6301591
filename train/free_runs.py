"""Train a feature map of your own on free runs, for cubic springs behind noisy sensors."""

import torch

from torchfleet import Transitions, fit

torch.manual_seed(0)
stiffness = 0.7 + 0.6 * torch.rand(8, 1)
u = torch.randn(8, 120, 1).repeat_interleave(5, 1)
x, speed = torch.zeros(8, 600, 1), torch.zeros(8, 1)
for t in range(599):
    speed += 0.3 * (u[:, t] - stiffness * x[:, t] - x[:, t] ** 3 - 0.6 * speed)
    x[:, t + 1] = x[:, t] + 0.3 * speed
x += 0.05 * torch.randn_like(x)  # only the position is logged
train = Transitions(x[:, :399], u[:, :399], x[:, 1:400])


class Spring(torch.nn.Module):
    """A force that grows with a power of the position. Past rows enter linearly."""

    def __init__(self):
        super().__init__()
        self.power = torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, x, u):
        return x[..., :1] * (x[..., :1].abs() + 1e-6) ** (self.power - 1)


def free_run_error():
    return (model.simulate(x[:, 380:400], u[:, 380:]) - x[:, 380:])[:, 20:].square().mean().sqrt()


model = fit(train, features=Spring().requires_grad_(False), delays=2)  # a one-step start
before = free_run_error()

model.requires_grad_(True)  # Φ, the heads and the map. fit(horizon=25) would train them for you
adam = torch.optim.Adam([{"params": model.features.parameters(), "lr": 0.02}], lr=0.001)
adam.add_param_group({"params": [model.phi, model.theta]})
for _ in range(100):
    adam.zero_grad()
    model.loss(train, horizon=25).backward()
    adam.step()

print(f"error of 200 new steps: {before:.3f} before, {free_run_error():.3f} after")
