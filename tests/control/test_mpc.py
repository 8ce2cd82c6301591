"""`AdaptiveMPC` on linear models."""

import copy
import io
import math
from unittest import mock

import numpy as np
import pytest
import torch
from planning import SPEED, carts, drive, first_input, told

from torchfleet import AdaptiveLQR, AdaptiveMPC, Hardware, LinearFleet, fleets, simulate
from torchfleet.features import Affine


def test_the_plan_is_that_of_osqp():
    fleet, low, high = carts(12), np.array([-2, -np.inf, -1]), np.array([0.7, 4, 0.8])
    controller = told(fleet, input_limits=(-2, 0.7), state_limits=(low[1:], high[1:]))
    x = torch.tensor(np.random.default_rng(0).uniform([-3, -0.95], [3, 0.75], (12, 2)))
    x[:4, 0], x[:4, 1] = 3, -0.93  # about to reach the limit on speed
    given = zip(*(m.numpy() for m in (fleet.A, fleet.B, fleet.Q, fleet.R, x)), strict=True)
    expected = torch.tensor(np.stack([first_input(*each, 20, low, high) for each in given]))
    assert torch.allclose(controller.act(x), expected, atol=1e-3)
    clipped = (controller.K @ x[..., None])[..., 0].clamp(-2, 0.7)
    assert ((clipped - expected).abs() > 0.1).sum() >= 4


@pytest.mark.parametrize(("features", "reference"), [(None, [1.0, 0.0]), (Affine(), None)])
def test_with_no_limit_in_the_way_it_is_the_lqr_law(features, reference):
    fleet = carts()
    given, options = (fleet.K0, fleet.Q, fleet.R), {"input_limits": 1e3, "features": features}
    options["solver"] = "doubling"
    pair = AdaptiveMPC(*given, state_limits=1e3, **options), AdaptiveLQR(*given, **options)
    planned, plain = (drive(fleet, each, fleet.x0, 110, reference)[1] for each in pair)
    assert not pair[0].on_K0.any() and torch.allclose(planned, plain, atol=1e-9)


@pytest.fixture(scope="module")
def trained():
    fleet = carts()
    controller = AdaptiveMPC(fleet.K0, fleet.Q, fleet.R, **SPEED)
    return fleet, controller, drive(fleet, controller, fleet.x0, 100, [1.0, 0.0])[0][:, -1]


def test_a_far_set_point_is_reached_at_the_speed_limit(trained):
    fleet, controller, x = copy.deepcopy(trained)
    states, inputs = drive(fleet, controller, x, 150, [10.0, 0.0])
    assert states[..., 1].max() < 1.03 and states[:, 40:80, 1].mean() > 0.85
    assert (states[:, -1, 0] - 10).abs().max() < 0.1 and inputs.abs().max() <= 2
    assert not controller.on_K0.any() and not controller.unsolved.any()


def test_a_limit_that_cannot_be_kept_is_counted_and_regained_at_full_force(trained):
    fleet, controller, x = copy.deepcopy(trained)
    before, x[:2, 1] = controller.infeasible, 3.0
    states, inputs = drive(fleet, controller, x, 25, [100.0, 0.0])
    assert torch.allclose(inputs[:2, :4], torch.tensor(-2.0).double())
    counted = controller.infeasible - before
    assert (counted[:2] >= 5).all() and not counted[2:].any() and states[:, -1, 1].max() < 1.03


def test_a_solver_that_gives_up_is_counted(trained, monkeypatch):
    fleet, controller, x = copy.deepcopy(trained)
    monkeypatch.setattr("scipy.optimize.nnls", mock.Mock(side_effect=RuntimeError))
    inputs = drive(fleet, controller, x, 5, [10.0, 0.0])[1]
    assert controller.unsolved.all() and (inputs.abs() <= 2).all()


def test_it_resumes_exactly_and_only_under_the_same_limits(trained):
    fleet, controller, x = copy.deepcopy(trained)
    x, file = drive(fleet, controller, x, 12, [10.0, 0.0])[0][:, -1], io.BytesIO()
    torch.save(controller.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    resumed = AdaptiveMPC(fleet.K0, fleet.Q, fleet.R, **SPEED)
    resumed.load_state_dict(state)
    assert torch.equal(*(drive(fleet, c, x, 25, [10.0, 0.0])[1] for c in (controller, resumed)))
    for limits in ([math.inf, 0.5], [1.0, math.inf], [1e12, 1.0]):
        other = AdaptiveMPC(fleet.K0, fleet.Q, fleet.R, input_limits=2.0, state_limits=limits)
        with pytest.raises(ValueError, match="state_limits"):
            other.load_state_dict(state)


def test_episodes_are_learned_from_in_the_background():
    fleet = carts()
    controller = AdaptiveMPC(None, fleet.Q, fleet.R, agents=4, background=True, **SPEED)
    for seed in range(6):
        drive(fleet, controller, fleet.x0, 5, [3.0, 0.0], seed)
        controller.state_dict()  # waits for the refit
    states = drive(fleet, controller, fleet.x0, 55, [3.0, 0.0])[0]
    assert 0.85 < states[..., 1].max() < 1.1 and (states[:, -1, 0] - 3).abs().max() < 0.2


def test_a_limit_gives_way_before_the_poles_fall():
    poles = fleets.cartpole(5)
    fleet = LinearFleet(poles.A, poles.B, poles.Q, poles.R, 0.02, poles.K0)
    limits = [math.inf, 2, math.inf, math.inf]
    controller = AdaptiveMPC(fleet.K0, fleet.Q, fleet.R, state_limits=limits, solver="doubling")
    x = drive(fleet, controller, fleet.x0, 200, [0.0] * 4)[0][:, -1]
    states = drive(fleet, controller, x, 50, [30.0, 0, 0, 0], seed=1)[0]
    # One that is sent back to K0 on the way keeps no limit.
    stayed, speed = torch.tensor(controller.status().since < 200), states[..., 1].abs().amax(1)
    assert speed[stayed].max() < 6 and speed.median() < 3 and (states[:, -1, 0] > 15).all()
    assert controller.infeasible.any()


def test_limits_hold_behind_a_delay():
    fleet = carts(hardware=Hardware(delay=2))
    controller = AdaptiveMPC(fleet.K0, fleet.Q, fleet.R, memory=2, solver="doubling", **SPEED)
    run = simulate(fleet, controller, 330, reference=lambda t: [1.0 if t < 200 else 8.0, 0.0])
    late = run.trace.x[:, 200:]
    assert 0.85 < late[..., 1].max() < 1.05 and (late[:, -1, 0] - 8).abs().max() < 0.2


def test_a_heater_far_from_the_origin_keeps_uneven_limits():
    gain, source = torch.linspace(0.015, 0.025, 4)[:, None], torch.Generator().manual_seed(0)
    limits = {"input_limits": (0.0, 100.0), "state_limits": (-math.inf, 320.0)}
    controller = AdaptiveMPC([[-2.0]], [[1.0]], [[1e-3]], agents=4, solver="doubling", **limits)
    x, seen = torch.full((4, 1), 293.0).double(), []
    for step in range(300):
        u = controller.act(x, [305.0 if step < 150 else 330.0])
        x_next = x + 0.03 * (293 - x) + gain * u + 0.05 * torch.randn(4, 1, generator=source)
        controller.observe(x, u, x_next)
        x = x_next
        seen.append(torch.cat([x, u], 1))
    x, u = torch.stack(seen).unbind(2)
    assert (x[130:150] - 305).abs().max() < 0.3 and u.min() >= 0 and u.max() == 100
    assert x.max() < 320.1 and x[-30:].min() > 319.4


@pytest.mark.parametrize(
    "options",
    [
        {"horizon": 0},
        {"horizon": 10**6},
        {"state_limits": [1.0, 2.0, 3.0]},
        {"state_limits": (1.0, -1.0)},
        {"state_limits": math.nan},
        {"cost": 3},
        {"law": object()},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))}"):
        AdaptiveMPC(np.zeros((2, 1, 2)), np.eye(2), np.eye(1), **options)


def test_no_heater_is_left_off_on_a_first_guess():
    """Behind a delay the first models have any sign, and an input at a limit teaches nothing."""
    fleet = fleets.heaters(8, effects=())
    options = {"input_limits": (0, 10), "memory": None, "agents": 8, "solver": "doubling"}
    controller = AdaptiveMPC(None, np.eye(2), 0.01 * np.eye(2), **options)
    source, x, late = torch.Generator().manual_seed(0), torch.zeros(8, 4).double(), [0, 0]
    y = x[:, :2] + 0.05 * torch.randn(8, 2, generator=source)
    for _ in range(26):
        late.append(u := controller.act(y, [20.0, 20.0]))
        x = fleet.step(x, late.pop(0) + 0 * u)
        controller.observe(y, u, y := x[:, :2] + 0.05 * torch.randn(8, 2, generator=source))
    assert y.min() > 3


def test_probing_ends_though_the_doubt_does_not(monkeypatch):
    monkeypatch.setattr("torchfleet.control.laws._probing._CLEAR", math.inf)
    fleet = carts()
    controller = AdaptiveMPC(None, fleet.Q, fleet.R, input_limits=2, agents=4, solver="doubling")
    inputs = drive(fleet, controller, fleet.x0, 30, [1e3, 0.0])[1]
    assert (inputs[:, 5:15] < -1.99).any() and (inputs[:, -5:] > 1.99).all()


def test_a_limit_holds_when_a_load_sets_in_with_no_reference():
    fleet = carts()
    options = {"features": Affine(), "solver": "doubling"} | SPEED
    controller = AdaptiveMPC(fleet.K0, fleet.Q, fleet.R, **options)
    x, level = drive(fleet, controller, fleet.x0, 70)[0][:, -1], fleet.step
    fleet.step = lambda x, u: level(x, u + 0.8)
    x = drive(fleet, controller, x, 20, seed=1)[0][:, -1]
    states = drive(fleet, controller, x - torch.tensor([3, 0]), 25, seed=2)[0]
    assert 0.85 < states[..., 1].max() < 1.05 and not controller.on_K0.any()
