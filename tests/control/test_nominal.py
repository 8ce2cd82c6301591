"""`prior=(A, B)`."""

import pytest
import torch
from torch import nn

from torchfleet import AdaptiveLQG, AdaptiveLQR, Hardware, LinearFleet, fleets, lqr, simulate
from torchfleet.features import Affine, Polynomial

NODES = fleets.laplacian(1)


def near(fleet, error=0.05):
    source = torch.Generator().manual_seed(0)
    return tuple(
        m + error * (2 * torch.rand(m.shape, generator=source).double() - 1)
        for m in (fleet.A, fleet.B)
    )


def cost(fleet, steps=20, make=AdaptiveLQR, reference=None, **options):
    controller = make(fleet.K0, fleet.Q, fleet.R, solver="doubling", **options)
    return simulate(fleet, controller, steps, reference=reference).excess_cost[:, -1].mean()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"features": Affine()},
        {"features": Polynomial(2)},
        {"make": AdaptiveLQG},
        {"reference": torch.ones(3)},
    ],
    ids=["plain", "affine", "polynomial", "memory", "reference"],
)
def test_a_near_model_saves_most_of_the_cost(options):
    assert cost(NODES, prior=near(NODES), **options) < cost(NODES, **options) / 4


def test_one_model_serves_a_fleet():
    fleet = fleets.laplacian(6)
    assert cost(fleet, prior=[m[0].numpy() for m in near(fleet)]) < cost(fleet) / 3


def test_a_wrong_model_is_not_believed():
    fleet = fleets.aircraft(2)  # whose positions have no noise
    assert cost(fleet, 60, prior=(fleet.A.mT, -fleet.B)) < 2 * cost(fleet, 60)


def test_a_model_that_leaves_out_a_delay_does_no_harm():
    problem = NODES.A - 0.03 * torch.eye(3), NODES.B, NODES.Q, NODES.R, 1.0, NODES.K0
    fleet = LinearFleet(*problem, hardware=Hardware(delay=3))
    assert cost(fleet, 30, AdaptiveLQG, prior=near(fleet)) < 2 * cost(fleet, 30, AdaptiveLQG)


def test_units_do_not_matter():
    fleet, x, u = fleets.cartpole(1), torch.tensor([1e3, 1e3, 57.3, 57.3]).double(), 1e-3

    def rescale(A, B):
        return x[:, None] * A / x, x[:, None] * B / u

    costs = (x**-2).diag(), [[u**-2]]
    other = LinearFleet(*rescale(fleet.A, fleet.B), *costs, 0.1 * x, u * fleet.K0 / x)
    found = cost(other, prior=rescale(*near(fleet)))
    torch.testing.assert_close(found, cost(fleet, prior=near(fleet)), rtol=1e-4, atol=0)


def test_without_K0_its_gain_is_the_first():
    fleet = fleets.cartpole(3)
    controller = AdaptiveLQR(None, fleet.Q, fleet.R, prior=(fleet.A, fleet.B))
    torch.testing.assert_close(controller.K, lqr(fleet.A, fleet.B, fleet.Q, fleet.R).K)


def test_it_is_saved_with_the_controller():
    first = AdaptiveLQR(NODES.K0, NODES.Q, NODES.R, prior=near(NODES))
    second = AdaptiveLQR(NODES.K0, NODES.Q, NODES.R)
    second.load_state_dict(first.state_dict())
    assert simulate(NODES, first, 8).cost.equal(simulate(NODES, second, 8).cost)


class Waves(nn.Module):
    def forward(self, x, u):
        return torch.cat([x, u], -1).sin()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior": (NODES.A,)}, r"prior: expected a SharedDynamics or a pair \(A, B\), found 1"),
        ({"prior": NODES.A}, "found Tensor"),
        ({"prior": (NODES.A, NODES.B[..., :2])}, "prior B: expected"),
        ({"prior": (NODES.A / 0, NODES.B)}, "prior A"),
        ({"K0": None, "prior": (NODES.A, 0 * NODES.B)}, "prior: expected a model with an LQR gain"),
        ({"K0": None, "prior": (NODES.A[0], NODES.B[0])}, "agents: expected"),
        ({"features": Waves()}, "features: expected a map that holds x and u"),
    ],
)
def test_bad_input(changes, message):
    given = {"K0": NODES.K0, "Q": NODES.Q, "R": NODES.R, "prior": (NODES.A, NODES.B)}
    with pytest.raises(ValueError, match=message):
        AdaptiveLQR(**given | changes)
