"""K0 as a function, as nothing, and as a gain that does not stabilise."""

import warnings

import pytest
import torch
from plants import carts, drive

from torchfleet import AdaptiveLQG, AdaptiveLQR, fleets, lqr, simulate

CARTS, POLES = carts(), fleets.cartpole(30)


class PID:
    def __init__(self):
        self.integral, self.calls = torch.zeros(6).double(), 0

    def __call__(self, error):
        self.integral, self.calls = self.integral + 0.1 * error[:, 0], self.calls + 1
        return (-0.3 * error[:, 0] - 0.7 * error[:, 1] - 0.02 * self.integral)[:, None].numpy()

    def state_dict(self):
        return {"integral": self.integral}

    def load_state_dict(self, state):
        self.integral = state["integral"]


def test_a_transposed_gain_is_named():
    with pytest.raises(ValueError, match=r"^K0: expected \(inputs, states\) = \(1, 2\)"):
        AdaptiveLQR(CARTS.K0.mT, CARTS.Q, CARTS.R)


def test_a_function_that_takes_its_tensor_for_an_array_is_told_so():
    def numpy_pid(error):
        integral = CARTS.x0.numpy().copy()
        integral += error

    with pytest.raises(TypeError, match="K0 was given a torch tensor"):
        AdaptiveLQR(numpy_pid, CARTS.Q, CARTS.R, agents=6).act(CARTS.x0)


def test_a_function_is_called_at_every_step_and_then_outdone():
    controller = AdaptiveLQR(pid := PID(), CARTS.Q, CARTS.R, agents=6)
    x = torch.ones(6, 2).double()
    torch.testing.assert_close(controller.act(x), torch.from_numpy(PID()(x)))
    with pytest.raises(ValueError, match="^state_space: expected"):
        controller.state_space()
    drive(CARTS, controller, 300)
    assert pid.calls == 301 and not controller.on_K0.any()
    best = lqr(CARTS.A, CARTS.B, CARTS.Q, CARTS.R).K
    torch.testing.assert_close(controller.K, best, rtol=0.3, atol=0)


@pytest.mark.parametrize("kind", [AdaptiveLQR, AdaptiveLQG])
def test_the_function_s_own_state_is_saved_too(kind):
    first, second = (kind(PID(), CARTS.Q, CARTS.R, agents=6) for _ in range(2))
    x = drive(CARTS, first, 3)[:, -1]
    second.load_state_dict(first.state_dict())
    assert drive(CARTS, first, 5, x).equal(drive(CARTS, second, 5, x))


@pytest.mark.parametrize("answer", [torch.zeros(6), torch.full((6, 1), torch.nan), None])
def test_a_function_s_bad_answer_is_refused(answer):
    with pytest.raises(ValueError, match=r"^K0\(x\)"):
        AdaptiveLQR(lambda x: answer, CARTS.Q, CARTS.R, agents=6).act(CARTS.x0)


@pytest.mark.parametrize("K0", [None, PID()])
def test_the_number_of_agents_is_needed_without_a_gain(K0):
    with pytest.raises(ValueError, match="^agents: expected"):
        AdaptiveLQR(K0, CARTS.Q, CARTS.R)


def stabilised(K):
    return torch.linalg.eigvals(POLES.A + POLES.B @ K).abs().amax(1) < 1


def test_a_fleet_with_no_gain_finds_its_own():
    controller = AdaptiveLQR(None, POLES.Q, POLES.R, agents=30, solver="doubling")
    assert simulate(POLES, controller, 100).excess_cost[:, -1].median() < 300
    assert stabilised(controller.K).all()


@pytest.mark.parametrize("factor", [0, -1])
def test_a_gain_that_does_not_stabilise_is_given_up_with_a_warning(factor):
    controller = AdaptiveLQR(factor * POLES.K0, POLES.Q, POLES.R, solver="doubling")
    with pytest.warns(RuntimeWarning, match="K0 does not stabilise"):
        run = simulate(POLES, controller, 150)
    assert stabilised(controller.K).all() and (factor or run.cost.max() < 1e12)


@pytest.mark.parametrize("make", [AdaptiveLQR, AdaptiveLQR.independent], ids=["shared", "alone"])
def test_a_sound_gain_is_kept_through_a_large_transient(make):
    fleet = fleets.large_transient(20)
    for seed in (3, 5):
        controller = make(fleet.K0, fleet.Q, fleet.R, seed=seed, solver="doubling")
        with warnings.catch_warnings(action="error"):
            assert simulate(fleet, controller, 20, seed).cost.isfinite().all()
