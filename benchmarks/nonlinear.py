"""Feature maps and MuJoCo, over seeds 0 to 4. `python benchmarks/nonlinear.py [SECTION...]`"""

import math
import sys
from pathlib import Path

import numpy as np
import torch
from common import in_parallel, report, run_sections

from torchfleet import AdaptiveLQR, Transitions, fit, fleets, run_gym, simulate
from torchfleet.features import MLP, Affine, Polynomial, RandomFourier

JOBS = [(seed,) for seed in range(5)]


def wide_angles(fleet, rows, source):
    """Rows with the pole anywhere above the horizontal, and their next states before noise."""
    z = 2 * torch.rand(len(fleet), rows, 5, dtype=torch.float64, generator=source) - 1
    x, u = z[..., :4] * torch.tensor([1, 1, math.pi / 2, 1]), z[..., 4:]
    exact = torch.stack([fleet.step(x[:, t], u[:, t]) for t in range(rows)], 1)
    noise = fleet.noise_std[:, None] * torch.randn(exact.shape, generator=source)
    return Transitions(x, u, exact + noise), exact


def prediction_job(seed):
    source = torch.Generator().manual_seed(seed)
    train = wide_angles(fleets.nonlinear_cartpole(100, seed), 300, source)[0]
    new, exact = wide_angles(fleets.nonlinear_cartpole(50, seed + 1000), 220, source)
    errors = []
    for features in (None, Polynomial(3), RandomFourier(4, 1, seed=seed), MLP(4, 1, seed=seed)):
        model = fit(train, features=features, seed=seed).adapt(new[:, :20])
        errors.append((model(new.x, new.u) - exact)[:, 20:].square().mean().item())
    return errors


def prediction():
    """mean squared one-step error above the noise, for new cartpoles adapted from 20 rows"""
    linear, *others = np.mean(in_parallel(prediction_job, JOBS), 0)
    report("linear", linear)
    for name, error in zip(("Polynomial(3)", "RandomFourier", "MLP"), others, strict=True):
        report(f"{name}: times lower", linear / error)
    report("the best map: times lower", linear / min(others), at_least=5)


def drones_job(seed):
    fleet, costs = fleets.drones(25, seed), []
    for features in (None, Affine(), Polynomial(2)):
        controller = AdaptiveLQR(fleet.K0, fleet.Q, fleet.R, features=features, seed=seed)
        run = simulate(fleet, controller, 2000, seed)
        costs.append(run.cost[:, -1].mean().item())
    return [*costs, (run.cost - run.regret)[:, -1].mean().item()]


def drones():
    """cost per step of 25 drones over 2,000 steps, learning included"""
    linear, affine, curved, told = np.mean(in_parallel(drones_job, JOBS), 0) / 2000
    names = "linear", "Affine()", "Polynomial(2)", "the same law, told the true dynamics"
    for name, cost in zip(names, (linear, affine, curved, told), strict=True):
        report(name, cost)
    report("the gap, as a share of the linear controller's cost", 1 - told / linear, at_least=0.2)
    report("share of it that Affine() closes", (linear - affine) / (linear - told))
    report("share of it that Polynomial(2) closes", (linear - curved) / (linear - told), None, 0.5)


def pendulums_job(seed):
    sys.path.insert(0, str(Path(__file__).parents[1] / "train"))
    from mujoco_pendulum import K0, Q, R, pendulums

    class Fixed:
        def act(self, x):
            return x.numpy() @ K0.T

        def observe(self, *row):
            pass

    problem, options = (np.stack([K0] * 25), Q, R), {"seed": seed, "input_limits": 3.0}
    controllers = AdaptiveLQR(*problem, **options), AdaptiveLQR.independent(*problem, **options)
    return torch.stack(
        [-run_gym(pendulums(25, seed), c, 1500, seed).mean(0) for c in (*controllers, Fixed())]
    )


def pendulums():
    """25 MuJoCo pendulums under random pushes, for 1,500 steps"""
    shared, alone, fixed = torch.stack(in_parallel(pendulums_job, JOBS)).mean(0)
    for name, cost in (("default", shared), ("independent", alone), ("K0", fixed)):
        report(f"{name}: total cost", cost.sum())
    report("default over K0, in the last 500 steps", shared[1000:].sum() / fixed[1000:].sum(), 1)
    report("default over independent, in total", shared.sum() / alone.sum(), at_most=1)


if __name__ == "__main__":
    run_sections(prediction, drones, pendulums)
