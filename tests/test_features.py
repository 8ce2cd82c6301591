import copy
import itertools

import numpy as np
import pytest
import scipy.optimize
import torch
from reference import gain, low_rank
from torch import nn

from torchfleet import (
    DFW,
    AdaptiveLQR,
    NonlinearFleet,
    SharedDynamics,
    Transitions,
    fit,
    fleets,
    load,
    save,
    simulate,
)
from torchfleet.control import Estimate, Learner
from torchfleet.features import MLP, Affine, Polynomial, RandomFourier


class Own(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x, u):
        return self.function(x, u)


MAPS = [Affine, lambda: Polynomial(2), lambda: RandomFourier(3, 2, 6), lambda: MLP(3, 2, 3, [8])]


def test_polynomial_holds_each_monomial_once():
    found = Polynomial(3)(torch.tensor([[2.0, 3.0]]), torch.tensor([[5.0]]))[0].tolist()
    products = (itertools.combinations_with_replacement([2, 3, 5], d) for d in range(4))
    assert sorted(found) == sorted(np.prod(term) for term in itertools.chain(*products))
    with pytest.raises(ValueError, match="past the limit"):
        SharedDynamics(30, 10, 1, 1, Polynomial(9))


@pytest.mark.parametrize("make", MAPS)
def test_matrices_are_the_jacobians_and_dfw_descends(make):
    state = torch.get_rng_state()
    model, data = SharedDynamics(3, 2, 2, 12, make()), low_rank()[0]
    nudge = 1e-6 * torch.eye(5, dtype=torch.float64).expand(12, 5, 5)
    slopes = (
        model(nudge[..., :3], nudge[..., 3:]) - model(-nudge[..., :3], -nudge[..., 3:])
    ) / 2e-6
    torch.testing.assert_close(torch.cat(model.matrices(), 2), slopes.mT)
    optimizer, before = DFW(model, 1.0, "fleet"), model.loss(data)
    model.zero_grad()
    model.loss(data).backward()
    optimizer.step()
    assert model.loss(data) < before / 2 and torch.equal(torch.get_rng_state(), state)


def test_fit_trains_a_map_that_has_parameters():
    source = torch.Generator().manual_seed(0)
    x, u, noise = torch.randn(3, 10, 150, 1, generator=source, dtype=torch.float64)
    size = torch.linspace(0.5, 1.5, 10)[:, None, None]
    data = Transitions(x, u, size * torch.sin(2 * x) * u + 0.01 * noise)
    frozen = fit(data[:, :100], features=MLP(1, 1, 4, [16]).requires_grad_(False))
    trained = fit(data[:, :100], features=MLP(1, 1, 4, [16]))
    assert trained.loss(data[:, 100:]) < frozen.loss(data[:, 100:]) / 5


def test_moments_of_a_changed_map_are_refused():
    data, features = low_rank()[0], MLP(3, 2)
    model, moments = SharedDynamics(3, 2, 2, 12, features), data.moments(features)
    model.fit_heads(moments)
    with pytest.raises(ValueError, match="carry no gradient"):
        model.loss(moments)
    features.biases[0].data += 1e-8
    for stale in (moments, data.moments()):
        with pytest.raises(ValueError, match="changed since"):
            model.fit_heads(stale)


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda x, u: x.sum(-1), "shape"),
        (lambda x, u: x.log(), "NaN"),
        (lambda x, u: x @ u, "failed"),
    ],
)
def test_a_faulty_map_is_named(function, message):
    with pytest.raises(ValueError, match=rf"features \(Own\).*{message}"):
        fit(low_rank()[0], features=Own(function))


def trained(fleet, features, steps=400, **options):
    options |= {"features": features, "solver": "doubling"}
    controller = AdaptiveLQR(fleet.K0, fleet.Q, fleet.R, **options)
    simulate(fleet, controller, steps)
    controller._policy.exploration.zero_()
    return controller


def test_a_linear_map_of_one_s_own_reduces_to_the_gain():
    fleet = fleets.random(4)
    swapped, x = Own(lambda x, u: torch.cat([u, x], -1)), torch.ones(4, 4)
    controller = trained(fleet, swapped, 60, guard=False)  # or so far a state's input may be cut
    assert not controller.on_K0.any()
    torch.testing.assert_close(controller.act(x), controller.K.sum(2))


def test_affine_meets_a_constant_force_with_the_optimal_input():
    A, B, force = np.array([[1, 0.1], [0, 0.9]]), np.array([[0], [0.1]]), np.array([0.02, -0.5])
    Q, R = np.eye(2), np.eye(1) / 2

    def step(x, u):
        return x.numpy() @ A.T + u.numpy() @ B.T + force

    # The best steady state, from the conditions of a minimum under (A - I) x + B u = -force.
    held = np.hstack([A - np.eye(2), B])
    system = np.block([[np.diag([1, 1, 0.5]), held.T], [held, np.zeros((2, 2))]])
    rest = np.linalg.solve(system, np.r_[0, 0, 0, -force])[:3]
    fleet = NonlinearFleet(step, Q, R, 1e-3, np.stack([gain(A, B, Q, 10 * R)[0]] * 5))
    x = torch.tensor(rest[:2]).expand(5, 2)
    np.testing.assert_allclose(fleet.reference(x), rest[2], rtol=1e-6)
    np.testing.assert_allclose(trained(fleet, Affine()).act(x), rest[2], rtol=0.02)


def test_the_input_lowers_the_cost_under_the_learned_curvature():
    def step(x, u):
        return 0.8 * x + u + 0.3 * x * u

    fleet = NonlinearFleet(step, [[1]], [[1]], 0.2, np.zeros((6, 1, 1)))
    P = gain(*np.array([0.8, 1, 1, 1]).reshape(4, 1, 1))[1].item()
    best = scipy.optimize.minimize_scalar(lambda u: u**2 + P * step(-2, u) ** 2).x

    class Told(Learner):
        def observe(self, data):
            pass

        def refit(self):  # the weights of x, u, 1, x², x u and u²
            return Estimate(
                torch.tensor([0.8, 1, 0, 0, 0.3, 0], dtype=torch.float64).expand(6, 1, 6)
            )

    controller = AdaptiveLQR(fleet.K0, [[1]], [[1]], features=Polynomial(2), learner=Told())
    controller.observe(fleet.x0, fleet.x0, fleet.x0)
    x = torch.full((6, 1), -2.0).double()
    np.testing.assert_allclose(fleet.reference(x), best, rtol=1e-6)
    np.testing.assert_allclose(controller.act(x), best, rtol=1e-6)
    assert (controller.K[:, 0] * x - best).abs().min() > 0.1


class Network(nn.Module):
    """In float32, with dropout and running statistics, as users write them."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.BatchNorm1d(5), nn.Dropout(0.2), nn.Linear(5, 2))

    def forward(self, x, u):
        z = torch.cat([x, u], -1)
        return torch.cat([z, self.layers(z.flatten(0, -2)).unflatten(0, z.shape[:-1])], -1)


def test_a_float32_map_with_dropout_predicts_as_it_was_fitted_and_keeps_the_spread(tmp_path):
    data, features = low_rank()[0], Network().requires_grad_(False)
    model = fit(data.moments(features), features=features)
    save(model, tmp_path / "model.pt")
    for each in (model, model.adapt(data), load(tmp_path / "model.pt", Network())):
        assert each.loss(data) == each.loss(data) < 3 * 0.1**2 / 2
        assert each.adapt(data[:1, :0]).theta.any()


def test_a_seed_fixes_the_dropout_of_a_trained_map(monkeypatch):
    monkeypatch.setattr("torchfleet.model._map_training._ROUNDS", 2)
    data, features = low_rank(4, 20)[0], Network()
    state = torch.get_rng_state()
    first = fit(data, 1, copy.deepcopy(features))
    assert torch.equal(torch.get_rng_state(), state)
    torch.rand(1)
    assert torch.equal(fit(data, 1, features).weights(), first.weights())


def test_a_change_far_from_the_origin_makes_moments_stale():
    data, features = low_rank()[0], Own(lambda x, u: (-(x - features.centre).square()).exp() + 1)
    features.register_buffer("centre", torch.tensor(1e3))
    moments = data.moments(features)
    features.centre += 1
    with pytest.raises(ValueError, match="changed since"):
        fit(moments, features=features)


def test_a_map_that_works_in_place_leaves_the_data_alone():
    data = low_rank()[0]
    data.moments(Own(lambda x, u: x.mul_(2)))
    assert torch.equal(data.x, low_rank()[0].x)


def test_a_controller_refuses_a_map_with_no_derivative_at_once():
    with pytest.raises(ValueError, match=r"\(Own\).*differentiate"):
        AdaptiveLQR(np.zeros((2, 1, 1)), [[1]], [[1]], features=Own(lambda x, u: x.detach()))


def test_the_reference_of_a_float32_plant_is_that_of_the_exact_one():
    exact, rounded = (
        NonlinearFleet(lambda x, u, t=t: (0.9 * x + 0.1 * u + 5).to(t), [[1]], [[1]], 0.1, [[[0]]])
        for t in (torch.float64, torch.float32)
    )
    x = exact.x0 + 1
    torch.testing.assert_close(rounded.reference(x), exact.reference(x), rtol=1e-3, atol=0)
