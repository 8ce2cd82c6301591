"""The learner and the law with memory: an honest posterior, and a law that heeds it."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from plants import carts, late, made

from torchfleet import AdaptiveLQG, simulate
from torchfleet.control import StabilityGate
from torchfleet.control.laws._cautious import cautious_lqr
from torchfleet.data._window import Window
from torchfleet.model.bayes._arx import _whitened, fit_fleet, infer_agents, regressor
from torchfleet.sim import Hardware
from torchfleet.solve._affine import cheapest_offset
from torchfleet.studies.population._case import draw_case


class Keeper(StabilityGate):
    """Keeps the designs that are for the whole fleet."""

    def start(self, setup):
        super().start(setup)
        self.designs = {}

    def admit(self, design):
        if len(design.agents) == len(self.margin):
            self.designs[design.step] = design
        return super().admit(design)


def designs(fleet, steps, seed=0):
    controller = made(AdaptiveLQG, fleet, safeguard=Keeper(), seed=seed)
    simulate(fleet, controller, steps, seed)
    return controller.safeguard.designs


@pytest.fixture(scope="module")
def design():
    return designs(carts(3, hardware=Hardware(delay=1)), 60)[55]


@pytest.fixture(scope="module")
def errors():
    """For each step, the errors of weights and of the static gain, over their deviations."""
    found = {20: [], 55: [], 247: []}
    for seed, (delay, agents) in enumerate([(1, 1), (2, 6), (3, 1), (4, 3), (5, 6), (6, 2)]):
        fleet = late(delay, agents)
        for step, design in designs(fleet, 250, seed).items():
            if step in found:
                inputs = 1 + design.estimate.window.measurements
                lags = torch.arange(inputs, inputs + design.estimate.window.inputs)
                error = torch.cat([design.A, design.B], 2)[:, 0]
                error[:, 0] -= fleet.A[:, 0, 0]
                error[:, lags[delay - 1]] -= 0.5
                each = torch.eye(error.shape[1]).double()
                each = torch.cat([each, each[lags].sum(0, True)])
                spread = design.estimate.posterior.uncertainty(torch.ones(agents, 1, 1).double())
                spread = each @ design.slopes.mT @ spread @ design.slopes @ each.T
                found[step].append(error @ each.T / spread.diagonal(0, 1, 2).sqrt())
    return found


@pytest.mark.parametrize("step", [20, 55, 247])
def test_the_stated_uncertainty_covers_the_truth_in_closed_loop(errors, step):
    every = torch.cat([each.flatten() for each in errors[step]]).abs()
    assert len(errors[step]) == 6
    assert (every < 2).double().mean() > 0.9 and (every < 3).double().mean() > 0.96
    # Nor is it vague beyond need, once the rows outweigh the prior.
    assert step < 50 or every.square().mean() > 0.2


def test_draws_have_the_stated_uncertainty(design):
    posterior = design.estimate.posterior
    _, _, dx, n = posterior.heads.shape
    roots = posterior.errors(torch.eye(dx * n).double(), design.slopes)
    metric = torch.tensor([[2.0, -1.0], [-1.0, 3.0]]).double().expand(3, 2, 2)
    stated = design.slopes.mT @ posterior.uncertainty(metric) @ design.slopes
    torch.testing.assert_close((roots.mT @ metric[:, None] @ roots).sum(1), stated)


def test_the_cautious_law_solves_its_riccati_equation(design):
    posterior, size = design.estimate.posterior, design.B.shape[1]
    P = design.Q.clone()
    for _ in range(3):
        errors = design.slopes.mT @ posterior.uncertainty(P[:, :2, :2]) @ design.slopes
        gains = []
        for h, error in enumerate(errors.numpy()):
            A, B = design.A[h].numpy(), design.B[h].numpy()
            cost = scipy.linalg.block_diag(design.Q[h], design.R[h]) + 1.5 * (error + error.T)
            Q, R, cross = cost[:size, :size], cost[size:, size:], cost[:size, size:]
            X = scipy.linalg.solve_discrete_are(A, B, Q, R, s=cross)
            gains.append(-np.linalg.solve(R + B.T @ X @ B, B.T @ X @ A + cross.T))
            P[h] = torch.tensor(X)
    np.testing.assert_allclose(design.K, gains, rtol=1e-5, atol=1e-7)


def test_a_vaguer_model_gives_a_law_nearer_the_rows_so_far(design):
    def leverage(factor):
        posterior = design.estimate.posterior
        K = cautious_lqr(design, replace(posterior, entries=factor * posterior.entries), "auto").K
        z = design.slopes @ torch.cat([torch.eye(K.shape[2]).expand(3, -1, -1), K], 1)
        closed, noise = design.A + design.B @ K, design.noise(posterior.noise)
        states = np.array(list(map(scipy.linalg.solve_discrete_lyapunov, closed, noise)))
        error = z.mT @ posterior.uncertainty(design.P[:, :2, :2]) @ z
        return (error.numpy() * states).sum((1, 2))

    assert (leverage(2) < 0.8 * leverage(1e-3)).all()


def test_the_cheapest_rest_needs_no_optimal_gain():
    fleet, drift = carts(1), torch.tensor([[0.01, -0.03]]).double()
    A, B, Q, R, K = (m[0].numpy() for m in (fleet.A, fleet.B, fleet.Q, fleet.R, fleet.K0))

    def cost(k):
        x = np.linalg.solve(np.eye(2) - A - B @ K, B[:, 0] * k + drift[0].numpy())
        return x @ Q @ x + (K @ x + k) @ R @ (K @ x + k)

    found = cheapest_offset(fleet.A, fleet.B, drift, fleet.Q, fleet.R, fleet.K0)
    assert found.item() == pytest.approx(scipy.optimize.minimize_scalar(cost).x, rel=1e-5)


def test_a_fleet_leaves_K0_sooner_than_its_agents_would_alone():
    fleet = late(3, 12)
    shared, alone = (made(kind, fleet) for kind in (AdaptiveLQG, AdaptiveLQG.independent))
    for controller in (shared, alone):
        simulate(fleet, controller, 30)
    assert shared.on_K0.sum() <= 3 and alone.on_K0.sum() >= 6


def test_an_agent_that_diverged_or_differs_spoils_no_other():
    rng, gains = np.random.default_rng(0), np.array([0.5, 0.55, 0.45, 0.5, -2.0, 0.5])
    z = rng.normal(size=(6, 200, 4))  # x, its last value, the last input, and the input
    rows = np.dstack([z, gains[:, None] * z[..., 2] + 0.05 * rng.normal(size=(6, 200))])
    rows[-1] *= 1e40
    gram, count = torch.tensor(rows.swapaxes(1, 2) @ rows), torch.full((6,), 200.0).double()
    common = fit_fleet(gram, count, regressor(Window(1, 1), 1, 1, 4), None)
    weights = infer_agents(common, gram, count).weights[:5, 0]
    np.testing.assert_allclose(weights, [[1, 0, gain, 0] for gain in gains[:5]], atol=0.03)


def test_agents_whose_readings_never_change_leave_the_fleet_a_noise():
    rows = np.zeros((4, 280, 5))
    rows[-1] = np.random.default_rng(0).normal(size=(280, 5))
    gram, count = torch.tensor(rows.swapaxes(1, 2) @ rows), torch.full((4,), 280.0).double()
    common = fit_fleet(gram, count, regressor(Window(1, 1), 1, 1, 4), None)
    assert common.noise > 1e-6 and (common.spread > 0).all()
    assert infer_agents(common, gram, count).weights.isfinite().all()


def test_sums_that_round_off_left_indefinite_are_mended():
    rows = np.random.default_rng(0).normal(size=(4, 280, 5))
    rows[..., 2] = 3 * rows[..., 1]  # as on K0 alone
    gram, count = torch.tensor(rows.swapaxes(1, 2) @ rows), torch.full((4,), 280.0).double()
    common = fit_fleet(gram, count, regressor(Window(1, 1), 1, 1, 4), None)
    exact = _whitened(gram, common)
    gram[0, 2, 2] *= 1 - 1e-8  # as after centring on a far mean
    sums = _whitened(gram, common)
    assert np.linalg.eigvalsh(sums).min() > -1e-10
    torch.testing.assert_close(sums, exact, atol=0.1, rtol=0)


def test_fewer_rows_than_weights_leave_every_scale_finite():
    case = draw_case(3_000_001, 600)  # one machine, whose first rows have next to none to spare
    short, problem = replace(case, pushes=case.pushes[:14]), case.problem()
    controller = AdaptiveLQG(*problem[:3], agents=1, seed=case.seed)
    assert np.isfinite(short.play(controller).cost).all()
    assert all(part.isfinite().all() for part in controller.learner.common)
