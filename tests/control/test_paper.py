import math

import numpy as np
import pytest
import torch
from reference import Recorder, dfw_step, gain, least_squares, orthonormal, unvec

from torchfleet import AdaptiveLQR, fleets, simulate

FLEET = fleets.random(6, state_dim=2, input_dim=1, rank=2)
PHI0 = orthonormal(FLEET.phi.numpy() + 0.05 * np.random.default_rng(0).normal(size=(6, 2)))


def paper(fleet=FLEET, rank=2, horizon=120, **options):
    return AdaptiveLQR.paper(fleet.K0, fleet.Q, fleet.R, rank, horizon, **options)


def gains(phi, windows):
    systems = [unvec(phi @ least_squares(phi, *window), 2) for window in windows]
    return [gain(W[:, :2], W[:, 2:], np.eye(2), np.eye(1))[0] for W in systems]


@pytest.mark.parametrize("as_printed", [False, True])
@pytest.mark.parametrize("split", [False, True])
def test_algorithm_1_against_a_plain_loop(as_printed, split):
    options = {"as_printed": as_printed, "split_samples": split, "dfw_steps": 2}
    recorder = Recorder(paper(phi0=PHI0, first_epoch=40, **options))
    simulate(FLEET, recorder, 160)
    x, u, x_next = recorder.arrays()
    z = np.concatenate([x, u], 2)

    def window(start, end):
        return list(zip(z[:, start:end], x_next[:, start:end], strict=True))

    phi = PHI0
    for start, end in ((0, 40), (40, 80), (80, 160)):
        middle = (start + end) // 2 if as_printed else start
        K = gains(phi, window(start, middle)) if as_printed else None
        cuts = np.linspace(middle, end, 5).astype(int)
        for n in (0, 2):
            halves = window(*cuts[n : n + 2]), window(*cuts[n + 1 : n + 3])
            phi = dfw_step(phi, *(halves if split else [window(middle, end)] * 2), 0.25)
        K = K or gains(phi, window(start, end))
    np.testing.assert_allclose(recorder.controller.model.phi.detach(), phi, atol=1e-9)
    np.testing.assert_allclose(recorder.controller.K, K, atol=1e-8)


def test_the_fully_unknown_baseline_is_least_squares_on_the_last_epoch():
    recorder = Recorder(paper(rank="full"))
    simulate(FLEET, recorder, 120)
    x, u, x_next = (part[:, 60:] for part in recorder.arrays())
    windows = zip(np.concatenate([x, u], 2), x_next, strict=True)
    np.testing.assert_allclose(recorder.controller.K, gains(np.eye(6), windows), atol=1e-8)
    assert simulate(FLEET, paper(rank="full"), 40).subspace_distance is None


@pytest.mark.parametrize(
    "options, variance",
    [
        ({}, 2**-0.5),
        ({"exploration": "easy"}, (4 * 4000) ** -0.5),
        ({"exploration": "hard"}, max(4**-0.25 * 4000**-0.2, (2 / 4) ** 0.5)),
        ({"exploration": "easy", "rho": 0.9, "initial_distance": 0.5}, 0.9**3 * 0.5),
        ({"exploration": [1, 0.04]}, 0.04),
        ({"exploration": lambda k: 1 / k}, 0.5),
    ],
)
def test_exploration_in_the_second_epoch(options, variance):
    fleet = fleets.random(4000, state_dim=2, input_dim=1, rank=2)
    controller = paper(fleet, phi0=fleet.phi, first_epoch=2, dfw_steps=3, **options)
    simulate(fleet, controller, 2)
    noise = controller.act(torch.zeros(4000, 2))[~controller.on_K0]
    assert noise.var().item() == pytest.approx(variance, rel=0.1)


def test_a_large_state_aborts_at_once_and_for_good():
    controller = paper(phi0=PHI0, dfw_steps=2)
    simulate(FLEET, controller, 30)
    x = torch.zeros(6, 2, dtype=torch.float64)
    x[:2, 0] = 25 * math.log(120) ** 0.5 * torch.tensor([1.001, 0.999])
    torch.testing.assert_close(controller.act(x)[0], FLEET.K0[0] @ x[0])
    simulate(FLEET, controller, 90)
    assert controller.on_K0.tolist() == [True] + [False] * 5
    assert controller.act(0 * x)[0] == 0


def test_a_large_gain_aborts():
    free = paper(phi0=PHI0, dfw_steps=0)
    simulate(FLEET, free, 30)
    norms = torch.maximum(free.K.norm(dim=(1, 2)), FLEET.K0.norm(dim=(1, 2)))
    bounded = paper(phi0=PHI0, dfw_steps=0, gain_bound=norms.median().item() * 1.001)
    simulate(FLEET, bounded, 30)
    assert torch.equal(bounded.on_K0, norms > norms.median() * 1.001)


def test_an_estimate_that_cannot_be_stabilised_aborts():
    controller = AdaptiveLQR.paper(
        [[[-1.5]]], [[1]], [[1]], 1, 10, [[1], [0]], first_epoch=2, dfw_steps=0
    )
    for _ in range(2):
        controller.observe([[1]], [[0]], [[2]])
    assert controller.on_K0.all() and controller.act([[1]]).item() == -1.5


@pytest.mark.parametrize(
    "options",
    [{"rank": 7}, {"rank": "all"}, {"phi0": np.ones((6, 2))}, {"exploration": "some"}, {"lr": -1}],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))}: expected"):
        paper(**options)
