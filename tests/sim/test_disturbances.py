"""Measured disturbances in a simulation, against plain loops and a least-squares plan."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from sim.helpers import Fixed, finish, whole_and_resumed

from torchfleet import AdaptiveLQR, Hardware, LinearFleet, NonlinearFleet, simulate
from torchfleet.sim._simulate import Simulation

A = np.array([[[keep, 0.2], [0, 0.8]] for keep in (0.9, 0.7)])
B = np.array([[[0.0], [0.3]], [[0.0], [0.5]]])
G = np.array([[[0.1, 0.0], [0.2, -0.3]], [[0.3, 0.1], [0.0, 0.2]]])
Q, R, K0 = np.diag([1.0, 0]), np.array([[0.2]]), np.tile([[-0.3, -0.2]], (2, 1, 1))
PATH = np.random.default_rng(0).normal(size=(2, 12, 2))
QUIET, NOISY = (LinearFleet(A, B, Q, R, noise, K0, G=G) for noise in (0, 0.05))
LATE = LinearFleet(A, B, Q, R, 0.05, K0, G=G, hardware=Hardware(delay=1, sensor_noise=0.1))
WRAPPED = NonlinearFleet(QUIET.step, Q, R, 0.05, K0, G=G)


def on_K0(x):
    return (QUIET.K0 @ x[..., None])[..., 0]


class Told:
    def __init__(self):
        self.seen = []

    def act(self, x, disturbance=None):
        self.seen.append(disturbance if disturbance is None else disturbance.clone())
        if disturbance is not None:
            disturbance += 100  # which must harm nothing
        return on_K0(x)

    def observe(self, x, u, x_next):
        pass

    def state_dict(self):
        return {}

    def load_state_dict(self, state):
        pass


def made_with(count):
    controller = Told()
    controller.setup = SimpleNamespace(disturbances=count)
    return controller


def test_a_step_adds_G_d():
    x, u, d = np.ones((2, 2)), np.ones((2, 1)), PATH[:, 0]
    expected = A.sum(2) + B.sum(2) + np.einsum("hij,hj->hi", G, d)
    for fleet in (QUIET, WRAPPED):
        np.testing.assert_allclose(fleet.step(x, u, disturbance=d), expected)
        np.testing.assert_allclose(fleet[1].step(x[1:], u[1:], disturbance=d[1]), expected[1:])
        assert fleet.disturbances == fleet[1].disturbances == 2
    assert LinearFleet(A, B, Q, R, 0, G=G[0]).G.shape == (2, 2, 2)
    assert LinearFleet(A, B, Q, R, 0).disturbances == 0


@pytest.mark.parametrize("controller", [Fixed(on_K0), Told()])
def test_the_plant_feels_it_whether_or_not_the_controller_is_told(controller):
    run = simulate(QUIET, controller, 20, disturbance=PATH, forecast=3)
    for h in range(2):
        x, cost = np.zeros(2), 0
        for t in range(20):
            u = K0[h] @ x
            cost += x @ Q @ x + u @ R @ u
            x = A[h] @ x + B[h] @ u + G[h] @ PATH[h, min(t, 11)]
        assert run.cost[h, -1].item() == pytest.approx(cost)


def test_who_gets_the_forecast():
    own, told, untold = Told(), made_with(2), made_with(0)
    for controller in (own, told, untold):
        simulate(QUIET, controller, 12, disturbance=lambda t: PATH[:, min(t, 11)], forecast=3)
    np.testing.assert_array_equal(own.seen[10], PATH[:, [10, 11, 11]])
    np.testing.assert_array_equal(told.seen[2], PATH[:, 2:5])
    assert untold.seen == [None] * 12
    run = simulate(NOISY, AdaptiveLQR(K0, Q, R), 10, disturbance=[1.0, 2.0])
    assert run.cost[:, -1].min() > simulate(NOISY, AdaptiveLQR(K0, Q, R), 10).cost[:, -1].max()


@pytest.mark.parametrize("reference", [None, [0.7, 0.0]])
def test_the_told_law_is_the_best_plan(reference):
    h, steps, x0, target = 1, 80, np.array([0.3, -0.2]), (reference or [0])[0]
    d = PATH[h, np.minimum(np.arange(steps), 3)]
    # The steady inputs that hold the first state on target.
    static = np.linalg.solve(np.eye(2) - A[h], np.hstack([B[h], G[h]]))[0]
    steady = (target - d @ static[1:]) / static[0]
    free, forced, rows, misses = x0, np.zeros((2, steps)), [], []
    for t in range(steps):
        free, forced = A[h] @ free + G[h] @ d[t], A[h] @ forced
        forced[:, t] = B[h, :, 0]
        rows.append(forced[0])
        misses.append(target - free[0])
    root = R[0, 0] ** 0.5
    plan = np.linalg.lstsq(np.vstack([rows, root * np.eye(steps)]), [*misses, *root * steady])[0]
    u = QUIET.lqg().act([x0, x0], reference, disturbance=PATH[:, :4])
    assert u[h, 0].item() == pytest.approx(plan[0], rel=1e-6)


@pytest.mark.parametrize("fleet", [NOISY, LATE])
def test_that_law_has_no_regret_and_one_that_is_not_told_has(fleet):
    options = {"disturbance": PATH, "forecast": 4}
    run = simulate(fleet, fleet.lqg(), 30, **options)
    assert run.regret.abs().max() < 1e-9 and run.excess_cost.max() < 1e-9
    blind = fleet.lqg()
    blind.setup = SimpleNamespace(disturbances=0)
    other = simulate(fleet, blind, 30, **options)
    torch.testing.assert_close(other.regret, other.cost - run.cost)
    assert other.excess_cost[:, -1].min() > 0.01


def test_a_steady_disturbance_leaves_no_offset_behind_a_delay():
    fleet = LinearFleet(A, B, Q, R, 0, K0, G=G, hardware=Hardware(delay=2))
    simulation = finish(Simulation(fleet, fleet.lqg(), 100, disturbance=[1.0, -2.0]))
    assert simulation.x[:, 0].abs().max() < 1e-6


def test_a_nonlinear_fleet_is_judged_as_the_linear_one_that_it_wraps():
    runs = [simulate(f, Told(), 20, disturbance=PATH, forecast=3) for f in (NOISY, WRAPPED)]
    torch.testing.assert_close(runs[0].regret, runs[1].regret, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("fleet", [NOISY, LATE, WRAPPED])
def test_a_run_resumes(fleet, tmp_path):
    first, second = whole_and_resumed(
        lambda: Simulation(fleet, Told(), 25, disturbance=PATH, forecast=3), 7, tmp_path
    )
    assert second.history.equal(first.history)
    with pytest.raises(ValueError, match="under this disturbance"):
        Simulation(fleet, Told(), 25).load_state_dict(first.state_dict())


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: LinearFleet(A, B, Q, R, 0, G=np.ones((3, 1))), "G: expected shape"),
        (lambda: LinearFleet(A, B, Q, R, 0, G=np.nan * G), "G: expected finite"),
        (lambda: QUIET.step(A[0], B[0], disturbance=[1.0]), "disturbance: expected shape"),
        (lambda: LinearFleet(A, B, Q, R, 0).step(A[0], B[0], disturbance=[1]), "matrix G"),
        (lambda: simulate(LinearFleet(A, B, Q, R, 0), Told(), 5, disturbance=[1]), "matrix G"),
        (lambda: simulate(QUIET, Told(), 5, disturbance=[1]), "disturbance: expected shape"),
        (lambda: simulate(QUIET, Told(), 5, disturbance=lambda t: [1]), r"disturbance\(0\)"),
        (lambda: simulate(QUIET, Told(), 5, forecast=2), "forecast: expected a disturbance"),
        (lambda: simulate(QUIET, Told(), 5, disturbance=PATH, forecast=0), "forecast: expected"),
        (lambda: simulate(QUIET, made_with(1), 5, disturbance=PATH), "disturbances=2 as in"),
        (lambda: simulate(QUIET, made_with(2), 5), "disturbance: expected one"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
