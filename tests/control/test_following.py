"""Set points, previews and loads."""

from unittest.mock import Mock

import pytest
import torch
from plants import carts, drive, made

from torchfleet import AdaptiveLQG, AdaptiveLQR, fleets, simulate
from torchfleet.features import Affine

CARTS = carts()
HERE = torch.tensor([5.0, 0.0])


@pytest.mark.parametrize(
    ("kind", "options"),
    [(AdaptiveLQR, {}), (AdaptiveLQR, {"features": Affine()}), (AdaptiveLQG, {"memory": 1})],
)
def test_a_set_point_is_held_without_error_under_a_load(kind, options):
    controller = made(kind, CARTS, **options)
    x = drive(CARTS, controller, 800, reference=lambda t: HERE, force=lambda t: -2.0)
    assert (x[:, 350:, 0].mean(1) - 5).abs().max() < 0.02  # without integral action, 0.2


@pytest.mark.parametrize("seed", range(2))
def test_a_vague_model_s_own_error_is_not_taken_for_a_new_load(seed, monkeypatch):
    fleet = fleets.cartpole(5, seed)
    controller, here = made(AdaptiveLQG, fleet, seed=seed), torch.zeros(4)
    monkeypatch.setattr(
        controller.learner, "new_load", told := Mock(wraps=controller.learner.new_load)
    )
    x = drive(fleet, controller, 150, reference=lambda t: here, seed=seed)[:, -1]
    assert sum(len(call.args[0]) for call in told.call_args_list) < 0.05 * 5 * 150
    told.reset_mock()
    drive(fleet, controller, 3, x, lambda t: here, force=lambda t: 30.0)
    assert len(torch.cat([call.args[0] for call in told.call_args_list]).unique()) == 5


def test_K0_takes_the_first_set_point_of_a_new_size_and_the_law_the_others():
    controller = made(AdaptiveLQR, CARTS)
    x = drive(CARTS, controller, 200, reference=lambda t: 0 * HERE)[:, -1]
    controller.act(x, 20 * HERE)
    assert controller.on_K0.all() and (controller.status().reason == "new_demand").all()
    x = drive(CARTS, controller, 150, x, lambda t: 20 * HERE)[:, -1]
    for hop in (0, -20, 3):
        for _ in range(100):
            x = drive(CARTS, controller, 1, x, lambda t, hop=hop: hop * HERE, seed=_)[:, -1]
            assert not controller.on_K0.any()
        assert (x[:, 0] - 5 * hop).abs().max() < 0.2


def test_a_previewed_path_is_followed_nearly_as_by_a_law_told_the_dynamics():
    time = 0.1 * torch.arange(600.0)
    path = torch.stack([time.sin(), time.cos()], 1)[None]

    def error(controller, preview):
        run = simulate(CARTS, controller, 300, reference=path, preview=preview)
        return run.tracking_error[:, -1].sum()

    controller = made(AdaptiveLQR, CARTS)
    error(controller, 30)
    assert error(controller, 30) < 1.2 * error(CARTS.lqg(), 30)
    assert error(controller, 30) < 0.5 * error(controller, 1)


@pytest.mark.parametrize("shape", [(3,), (5, 2), (6, 0, 2), (6, 4, 3)])
def test_a_reference_of_another_shape_is_refused(shape):
    with pytest.raises(ValueError, match="^reference: expected"):
        made(AdaptiveLQR, CARTS).act(CARTS.x0, torch.zeros(shape))


def test_the_paper_s_controller_takes_no_reference():
    with pytest.raises(ValueError, match="only regulates"):
        AdaptiveLQR.paper(CARTS.K0, CARTS.Q, CARTS.R, 2, 100).act(CARTS.x0, HERE)


def test_a_first_model_does_not_throw_an_aircraft_off_its_path():
    fleet, phase = fleets.aircraft(25, seed=1), torch.arange(230) * 2 * torch.pi / 150
    path = torch.zeros(25, 230, 6)
    path[..., 0], path[..., 1] = 4 * phase.sin(), 2 * (2 * phase).sin()
    Q = torch.tensor([10.0, 10, 0, 0, 0, 0]).diag()
    controller = AdaptiveLQR(fleet.K0, Q, 0.1 * torch.eye(2), seed=1, solver="doubling")
    run = simulate(fleet, controller, 200, seed=1, reference=path, preview=30)
    assert run.cost[:, -1].max() < 5e4 and controller.on_K0.sum() < 25 / 4


def test_a_force_that_keeps_changing_is_tracked_without_going_back_to_K0():
    forces = torch.randn(5, 6, 1, generator=torch.Generator().manual_seed(0)).double()
    controller = made(AdaptiveLQR, CARTS, features=Affine())
    x = drive(CARTS, controller, 100, force=lambda t: forces[0])[:, -1]
    for force in forces[1:]:
        x = drive(CARTS, controller, 4, x, force=lambda t, f=force: f, seed=1)[:, -1]
        assert not controller.on_K0.any()
        x = drive(CARTS, controller, 76, x, force=lambda t, f=force: f, seed=2)[:, -1]
        assert x[:, 0].abs().max() < 0.06  # K* that is not told the force is off by 0.12 times it
    torch.testing.assert_close(controller.model.matrices()[1], CARTS.B, atol=0.015, rtol=0)


@pytest.mark.parametrize("size", [1e2, 1e12])
def test_a_glitch_is_not_kept_as_a_load(size):
    controller = made(AdaptiveLQR, CARTS, features=Affine())
    x = drive(CARTS, controller, 100)[:, -1]
    controller.observe(x, u := controller.act(x), x + size)
    controller.observe(x + size, u, x)
    assert drive(CARTS, controller, 100, x, seed=1).abs().max() < 0.5
    assert not controller.on_K0.any()
