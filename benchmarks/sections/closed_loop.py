"""The figures that change with the controllers. docs/figures.md gives each method."""

import math
import tempfile
import time
import warnings
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy.linalg import fractional_matrix_power
from torch import Tensor

from torchfleet import AdaptiveLQG, AdaptiveLQR, AdaptiveMPC, LinearFleet, fleets, simulate, studies
from torchfleet.features import Polynomial
from torchfleet.sim._simulate import Simulation
from torchfleet.studies.comparison._controllers import maker
from train import swing_up

from . import cell, keep_picture, section, size, table, timed


@section(headline=True)
def run() -> tuple[str, str]:
    with tempfile.TemporaryDirectory() as logs:
        sizes = size({}, {"agents": 5, "steps": 20})
        outcome = studies.train(baseline="independent", logdir=logs, **sizes)
        keep_picture(outcome.folder / "train.png", "train.png")
    shared, alone = (
        [found["final"][f"excess_cost/{key}"] for key in ("mean", "worst")]
        for found in outcome.summary["controllers"].values()
    )
    rows = ["`AdaptiveLQR`", *shared], ["`independent`", *alone]
    headline = f"{cell(shared[0])}, against {cell(alone[0])} without sharing"
    return table(["Controller", "Mean", "Worst agent"], rows), headline


@section()
def bench() -> str:
    with tempfile.TemporaryDirectory() as logs:
        sizes = size({"seeds": 3}, {"seeds": 2, "fleets": ["motors"], "agents": 3, "steps": 8})
        outcome = studies.bench(quick=True, logdir=logs, **sizes)
        keep_picture(outcome.folder / "bench.png", "bench.png")

    def ratio(found: dict[str, Any]) -> str:
        if found["verdict"] == "failed":
            return "failed"
        return cell(found["ratio"]["value"]) + "?" * (found["verdict"] == "unclear")

    rows = []
    for case in outcome.summary["fleets"]:
        first, *others = case["controllers"].values()
        rows.append([f"`{case['fleet']}`", first["cost"]["value"], *map(ratio, others)])
    return table(["Fleet", *(f"`{name}`" for name in case["controllers"])], rows)


@section()
def starts() -> str:
    costs: dict[str, list[Tensor]] = {"A stabilising gain": [], "`None`": [], "Zero": []}
    for seed in range(size(2, 1)):
        fleet = fleets.cartpole(size(100, 5), seed)
        for found, K0 in zip(costs.values(), (fleet.K0, None, 0 * fleet.K0), strict=True):
            options = {"seed": seed, "agents": len(fleet), "solver": "doubling"}
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "K0 does not stabilise")
                controller = AdaptiveLQR(K0, fleet.Q, fleet.R, **options)
                found.append(simulate(fleet, controller, size(500, 10), seed).excess_cost[:, -1])
    rows = [[name, torch.cat(c).median(), torch.cat(c).mean()] for name, c in costs.items()]
    return table(["K0", "Median", "Mean"], rows)


def paid(fleet: LinearFleet, controller: Any, steps: int, seed: int = 0) -> Tensor:
    """The fleet's cost over the whole run, and over its last quarter."""
    simulation = Simulation(fleet, controller, steps, seed, times=[3 * steps // 4, steps])
    while not simulation.done:
        simulation.advance()
    early, whole = simulation.run().cost.sum(0)
    return torch.stack([whole, whole - early])


@section(headline=True)
def hardware() -> tuple[str, str]:
    steps, rows = size(3000, 12), []
    for name in ("pendulums", "joints", "heaters", "quadrotors"):
        fleet, costs = getattr(fleets, name)(size(25, 2)), []
        learner = AdaptiveLQG(fleet.K0, fleet.Q, fleet.R, solver="doubling")
        for controller in (learner, maker("K0", steps)(fleet, 0), fleet.lqg()):
            costs.append(paid(fleet, controller, steps))
        (ours, late), (timid, _), (best, best_late) = costs
        rows.append([f"`{name}`", timid / best, ours / best, late / best_late])

    def span(column: int) -> str:
        values = [row[column] for row in rows]
        return f"{min(values):.1f} to {max(values):.1f}"

    headline = f"{span(2)} times the cost of LQG told everything; K0 pays {span(1)} times"
    return table(["Fleet", "K0", "`AdaptiveLQG`", "Its last quarter"], rows), headline


def resampled(fleet: LinearFleet, share: float) -> LinearFleet:
    """With a period of that `share` of its own, and noise of the same intensity."""
    n, du = fleet.B.shape[1:]
    held = torch.eye(n + du).double().repeat(len(fleet), 1, 1)
    held[:, :n] = torch.cat([fleet.A, fleet.B], 2)
    both = np.array([fractional_matrix_power(each, share).real[:n] for each in held.numpy()])
    given = both[..., :n], both[..., n:], fleet.Q, fleet.R, fleet.noise_std * share**0.5, fleet.K0
    return LinearFleet(*given, noise_correlation=fleet.noise_correlation)


@section()
def sampling() -> str:
    rows = []
    for kind, hertz in product((AdaptiveLQR, AdaptiveLQG), (50, 500)):
        ratios, steps = [], size(12 * hertz, 8)
        for seed in range(100, size(108, 101)):  # lower ones were used in development
            fleet = resampled(fleets.pendulums(size(10, 2), seed, effects=()), 100 / hertz)
            ours = kind(fleet.K0, fleet.Q, fleet.R, seed=seed, solver="doubling")
            ratios.append(paid(fleet, ours, steps, seed) / paid(fleet, fleet.lqg(), steps, seed))
        whole, late = torch.stack(ratios).T
        rows.append([f"`{kind.__name__}`", hertz, whole.mean(), late.mean(), late.max()])
    return table(["Controller", "Hz", "Whole run", "Last quarter", "Its worst seed"], rows)


class Clocked:
    """Times a controller's part of each step, keeps its measurements, and may pace the loop."""

    def __init__(self, controller: Any, period: float = 0.0) -> None:
        self.controller, self.period, self.due = controller, period, 0.0
        self.seconds: list[float] = []
        self.seen: list[Tensor] = []

    def act(self, x: Tensor, reference: Tensor | None = None) -> Tensor:
        self.seen.append(x.clone())
        if (wait := self.due - time.perf_counter()) > 0:
            time.sleep(wait)
        start = time.perf_counter()
        u = self.controller.act(x, reference)
        self.due = start + self.period
        self.seconds.append(time.perf_counter() - start)
        return u

    def observe(self, x: Tensor, u: Tensor, x_next: Tensor) -> None:
        start = time.perf_counter()
        self.controller.observe(x, u, x_next)
        self.seconds[-1] += time.perf_counter() - start


@section()
def background() -> str:
    runs: dict[bool, list[list[float]]] = {False: [], True: []}
    for seed, aside in product(range(size(5, 1)), runs):
        fleet = fleets.pendulums(size(25, 2), seed)
        paced = Clocked(AdaptiveLQG(fleet.K0, fleet.Q, fleet.R, seed=seed, background=aside), 0.01)
        cost = simulate(fleet, paced, size(2000, 12), seed).cost[:, -1].mean()
        runs[aside].append([1e3 * np.sort(paced.seconds)[-10:].mean(), cost.item()])
    rows = [[f"`{aside}`", *np.mean(each, 0)] for aside, each in runs.items()]
    return timed(table(["`background`", "The ten slowest steps, ms", "Cost"], rows))


def carts(agents: int) -> LinearFleet:
    mass, drag = np.random.default_rng(0).uniform([0.7, 0], [1.4, 0.03], (agents, 2)).T
    A = np.array([[[1, 0.1], [0, 1 - each]] for each in drag])
    B, K0 = np.array([[0.005], [0.1]]) / mass[:, None, None], np.tile([-0.3, -0.8], (agents, 1, 1))
    return LinearFleet(A, B, np.diag([1, 0.1]), [[0.05]], [0.002, 0.02], K0)


@section()
def planning() -> str:
    fleet, hop, rows = carts(size(25, 2)), size(160, 3), []
    for kind, limits in ((AdaptiveMPC, {"state_limits": [math.inf, 1]}), (AdaptiveLQR, {})):
        watched = Clocked(kind(fleet.K0, fleet.Q, fleet.R, input_limits=2, **limits))
        simulate(fleet, watched, 5 * hop, reference=lambda step: [5 * (-1) ** (step // hop), 0])
        speed = torch.stack(watched.seen, 1)[:, hop:, 1].abs().max()
        result = f"at most {cell(speed)} m/s"
        rows.append([f"Carts, `{kind.__name__}`", result, 1e3 * np.median(watched.seconds)])

    source = torch.Generator().manual_seed(0)
    bodies = 0.8 + 0.4 * torch.rand(2, 8, generator=source).double()
    given = None, swing_up.Q, swing_up.R, 20, swing_up.TORQUE
    planner = AdaptiveMPC(*given, agents=8, features=Polynomial(3))
    for episode in (1, 2):
        watched = Clocked(planner)
        states, _ = swing_up.episode(watched, bodies, size(200, 3), source)
        upright = (swing_up.angle_of(states[:, -20:]).abs() < math.radians(10)).all(1)
        result = f"{upright.sum()} of 8 end upright"
        rows.append([f"Swing-up, episode {episode}", result, 1e3 * np.median(watched.seconds)])
    return timed(table(["Task", "Result", "Median step, ms"], rows))


@section()
def step() -> str:
    rows, fleet, here = [], carts(size(25, 2)), [0.5, 0.0]
    cases = [
        ("`AdaptiveLQR`", AdaptiveLQR, {}, None),
        ("With a set point", AdaptiveLQR, {}, here),
        ("`AdaptiveLQG(memory=4)`", AdaptiveLQG, {"memory": 4}, None),
        ("With a set point", AdaptiveLQG, {"memory": 4}, here),
    ]
    timers = [Clocked(kind(fleet.K0, fleet.Q, fleet.R, **more)) for _, kind, more, _ in cases]
    for seed in range(size(20, 1)):  # in turns, so that all meet the same load on the machine
        for timer, (*_, reference) in zip(timers, cases, strict=True):
            fleet.x0 = timer.seen[-1] if timer.seen else 0 * fleet.x0
            simulate(fleet, timer, size(100, 3), seed, reference=reference)
    for timer, (name, *_) in zip(timers, cases, strict=True):
        rows.append([name, 1e3 * np.median(timer.seconds)])
    return timed(table(["Controller", "Median step, ms"], rows))


@section()
def speed() -> str:
    rows = []
    for agents in size((10, 100, 1000, 3000), (3,)):
        fleet = fleets.cartpole(agents)
        controller = AdaptiveLQR(fleet.K0, fleet.Q, fleet.R, solver="doubling")
        start = time.perf_counter()
        simulate(fleet, controller, size(2000, 10))
        seconds, stepped = time.perf_counter() - start, Clocked(controller)
        simulate(fleet, stepped, size(200, 3), seed=1)
        rows.append([agents, seconds, 1e3 * np.median(stepped.seconds)])
    return timed(table(["Agents", "`simulate`, s", "Median step, ms"], rows))
