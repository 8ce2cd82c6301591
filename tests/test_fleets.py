import numpy as np
import pytest
import torch

from torchfleet import LinearFleet, fleets, subspace_distance


@pytest.mark.parametrize(
    "name, rank", [("cartpole", 5), ("aircraft", 5), ("thermal", 3), ("random", 3)]
)
def test_the_basis_spans_the_agents(name, rank):
    fleet = getattr(fleets, name)(40, 3)
    systems = np.stack([W.flatten("F") for W in torch.cat([fleet.A, fleet.B], 2).numpy()], 1)
    assert fleet.phi.shape[1] == np.linalg.matrix_rank(systems) == rank
    np.testing.assert_allclose(fleet.phi @ fleet.phi.T @ torch.tensor(systems), systems, atol=1e-12)
    rebuilt = LinearFleet(fleet.A.float(), fleet.B.float(), fleet.Q, fleet.R, 1, fleet.K0)
    assert rebuilt.phi.shape[1] == rank and subspace_distance(rebuilt.phi, fleet.phi) < 1e-4


@pytest.mark.parametrize("name", fleets.__all__)
def test_a_seed_fixes_each_agent_whatever_the_fleet_s_size(name):
    make = getattr(fleets, name)
    few, many, other = make(3, 1), make(6, 1)[:3], make(3, 2)
    x, u = torch.ones_like(few.x0), torch.ones_like(few.R[:, 0])
    torch.testing.assert_close(few.step(x, u), many.step(x, u))
    assert not torch.equal(few.step(x, u), other.step(x, u))


def test_the_nonlinear_cartpole_obeys_the_paper_s_equations():
    x, u = torch.tensor([[0.3, -0.2, 1.1, 0.7]], dtype=torch.float64), torch.ones(1, 1).double()
    _, push, _, turn = ((fleets.nonlinear_cartpole(1).step(x, u) - x)[0] / 0.25).tolist()
    sin, cos = np.sin(1.1), np.cos(1.1)
    assert 1.4 * push + (turn * cos - 0.7**2 * sin) == pytest.approx(1)
    assert push * cos + turn - sin == pytest.approx(0)
    near = torch.full((5, 4), 1e-5).double(), torch.full((5, 1), 1e-5).double()
    expected = fleets.cartpole(5).step(*near)
    torch.testing.assert_close(
        fleets.nonlinear_cartpole(5).step(*near), expected, atol=1e-13, rtol=0
    )


def test_a_gain_that_does_not_stabilise_is_refused():
    f = fleets.cartpole(3)
    with pytest.raises(ValueError, match="agents 0, 1, 2. -K0 would"):
        LinearFleet(f.A, f.B, f.Q, f.R, 0.1, -f.K0)
    with pytest.raises(ValueError, match="With no K0"):
        LinearFleet(f.A, f.B, f.Q, f.R, 0.1)
    with pytest.raises(ValueError, match="noise_std"):
        LinearFleet(f.A, f.B, f.Q, f.R, -0.1, f.K0)
