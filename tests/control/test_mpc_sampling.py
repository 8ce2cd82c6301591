"""`AdaptiveMPC` with a curved map or a user's cost. The swing-up is run with the examples."""

import math

import numpy as np
import pytest
import torch
from planning import SPEED, carts, drive, first_input, told
from told import Still, Told

from torchfleet import AdaptiveMPC, fleets, simulate
from torchfleet.features import Polynomial


def quadratic(x, u):
    return x[..., 0] ** 2 + 0.1 * x[..., 1] ** 2 + 0.05 * u[..., 0] ** 2


def test_the_quadratic_cost_as_a_function_gives_the_plan_of_osqp():
    fleet, high = carts(6), np.array([2, np.inf, 1])
    controller = told(fleet, cost=quadratic, horizon=60, **SPEED)
    x = torch.tensor(np.random.default_rng(0).uniform([-1, -0.9], [1, 0.9], (6, 2)))
    x[:2, 0], x[:2, 1] = 2, -0.93
    given = zip(*(m.numpy() for m in (fleet.A, fleet.B, fleet.Q, fleet.R, x)), strict=True)
    expected = torch.tensor(np.stack([first_input(*each, 60, -high, high) for each in given]))
    assert torch.allclose(controller.act(x), expected, atol=0.03)


class Valley(torch.nn.Module):
    """Small inputs push the state up, and only large ones bring it down."""

    def forward(self, x, u):
        return x + 0.1 * u.square() - 0.2 * u.pow(4)


def test_it_leaves_a_local_minimum_that_no_linear_law_controls():
    learner = Told(torch.ones(2, 1, 1).double())
    options = {"input_limits": 1.0, "features": Valley(), "learner": learner, "agents": 2}
    controller, x = AdaptiveMPC(None, [[1.0]], [[1e-3]], horizon=5, **options), torch.ones(2, 1)
    for _ in range(16):
        u = controller.act(x)
        controller.observe(x, u, x := Valley()(x, u))
    assert x.abs().max() < 0.1


def test_an_uncertain_curve_does_not_drop_the_poles():
    fleet = fleets.nonlinear_cartpole(6, seed=1)
    options = {"features": Polynomial(2), "solver": "doubling", "guard": False, "seed": 1}
    controller = AdaptiveMPC(fleet.K0, fleet.Q, fleet.R, **options)
    run = simulate(fleet, controller, 80, seed=1)
    assert run.cost[:, -1].max() < 100 and not controller.on_K0.all()


@pytest.fixture(scope="module")
def loaded():
    """Carts on a slope, under a cost with a kink."""
    fleet = carts(3)
    level, slope = fleet.step, torch.tensor([0, -0.03])
    fleet.step = lambda x, u: level(x, u) + slope

    def make():
        options = {"cost": lambda x, u: x[..., 0].abs(), "horizon": 12, "solver": "doubling"}
        return AdaptiveMPC(fleet.K0, fleet.Q, fleet.R, **SPEED, **options)

    controller = make()
    x = drive(fleet, controller, fleet.x0, 80, [0.0, 0.0])[0][:, -1]
    states = drive(fleet, controller, x, 55, [3.0, 0.0])[0]
    return fleet, make, controller.state_dict(), states


def test_a_cost_with_a_kink_holds_a_set_point_under_a_load_and_keeps_the_limit(loaded):
    states = loaded[3]
    assert 0.85 < states[..., 1].max() < 1.05 and (states[:, -5:, 0] - 3).abs().max() < 0.05


def test_it_resumes_exactly_in_any_mode(loaded):
    fleet, make, state, states = loaded
    first, second = make(), make()
    first.load_state_dict(state)
    x = drive(fleet, first, states[:, -1], 2, [0.0, 0.0])[0][:, -1]
    second.load_state_dict(first.state_dict())
    with torch.inference_mode():
        inputs = drive(fleet, second, x, 3, [0.0, 0.0])[1]
    assert torch.equal(drive(fleet, first, x, 3, [0.0, 0.0])[1], inputs)


def test_a_cost_that_is_never_finite_is_counted_and_the_linear_law_plays():
    controller = told(carts(), cost=lambda x, u: math.nan * u[..., 0], input_limits=2.0)
    x = torch.full((4, 2), 0.1).double()
    assert torch.allclose(controller.act(x), (controller.K @ x[..., None])[..., 0].clamp(-2, 2))
    assert controller.unsolved.tolist() == [1] * 4


def test_an_agent_inside_a_barrier_takes_the_quickest_way_out():
    def cost(x, u):
        return quadratic(x, u) + torch.where(x[..., 1] > 1, math.inf, 0)

    fleet = carts()
    controller = told(fleet, cost=cost, input_limits=2.0, horizon=10)
    states = drive(fleet, controller, torch.tensor([[-9.0, 1.3]] * 4).double(), 8)[0]
    assert states[:, 3:, 1].max() < 1.1 and controller.unsolved.all()


@pytest.mark.parametrize("cost", [lambda x, u: x, lambda x, u: 1.0, lambda x, u: x[..., 7]])
def test_a_bad_cost_is_refused_at_once(cost):
    with pytest.raises(ValueError, match="^cost"):
        AdaptiveMPC(np.zeros((2, 1, 2)), np.eye(2), np.eye(1), cost=cost)


def test_the_sampled_plans_do_not_depend_on_units():
    def inputs(x_unit, u_unit):
        class Scaled(Valley):
            def forward(self, x, u):
                return super().forward(x / x_unit, u / u_unit) * x_unit

        options = {"features": Scaled(), "learner": Told(torch.ones(2, 1, 1).double()), "agents": 2}
        costs = [[x_unit**-2]], [[1e-3 * u_unit**-2]]
        controller = AdaptiveMPC(None, *costs, 5, u_unit, schedule=Still(), **options)
        x, u, played = torch.full((2, 1), x_unit).double(), torch.full((2, 1), u_unit / 2), []
        for _ in range(8):
            controller.observe(x, u, x := Scaled()(x, u.double()))
            played.append((u := controller.act(x)) / u_unit)
        return torch.stack(played)

    assert torch.allclose(inputs(1.0, 1.0), inputs(2.0**10, 2.0**-12), atol=1e-4)


def test_a_fall_that_the_model_only_imagines_is_not_chased():
    """The plant is `x⁺ = 0.9 x + u`, seen only for |u| < 0.3. A cubic fit is free beyond that."""
    source, options = torch.Generator().manual_seed(0), {"features": Polynomial(3), "horizon": 8}
    controller = AdaptiveMPC(np.zeros((6, 1, 1)), [[1.0]], [[1e-3]], input_limits=30, **options)
    x, peak = torch.zeros(6, 1).double(), 0.0
    for step in range(70):
        u = controller.act(x) if step >= 50 else 0.6 * torch.rand(6, 1, generator=source) - 0.3
        controller.observe(x, u, x := 0.9 * x + u + 0.1 * torch.randn(6, 1, generator=source))
        peak = max(peak, u.abs().max())
    assert not controller.on_K0.any() and peak < 2 and x.abs().max() < 0.5
