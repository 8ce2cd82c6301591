"""The controller with memory, against LQG told everything."""

import copy

import numpy as np
import pytest
import torch
from plants import Fixed, carts, drive, late, made

from torchfleet import AdaptiveLQG, AdaptiveLQR, Transitions, evaluate, load, save, simulate
from torchfleet.features import Affine, Polynomial


def cost(fleet, controller, steps=500, seed=5):
    return simulate(fleet, controller, steps, seed).cost[:, -1].sum()


def over_lqg(fleet, controller, steps=500):
    return cost(fleet, controller, steps) / cost(fleet, fleet.lqg(), steps)


@pytest.fixture(scope="module")
def trained():
    controller = made(AdaptiveLQG, late(3))
    simulate(late(3), controller, 400)
    return controller


def test_it_finds_a_delay_and_ends_near_lqg(trained):
    assert trained.window.inputs >= 3 and not trained.on_K0.any()
    assert over_lqg(late(3), copy.deepcopy(trained)) < 1.12
    assert over_lqg(late(3), Fixed(late(3).K0)) > 1.5


def test_it_filters_a_noisy_sensor():
    fleet = late(0, sensor_noise=0.3)
    controller = made(AdaptiveLQG, fleet)
    simulate(fleet, controller, 400)
    assert over_lqg(fleet, controller) < 1.08


def test_the_state_space_form_gives_the_inputs_of_act(trained):
    controller = copy.deepcopy(trained)
    controller._policy.exploration.zero_()
    controller._stop = controller._epoch_end = 10**6
    A, B, C, D = controller.state_space()
    z, x = torch.zeros(6, A.shape[1], 1).double(), torch.zeros(6, 1).double()
    for x_next in 0.01 * torch.randn(12, 6, 1, generator=torch.Generator().manual_seed(0)).double():
        u = controller.act(x)
        torch.testing.assert_close(u, (C @ z + D @ x[..., None])[..., 0])
        controller.observe(x, u, x_next)
        z, x = A @ z + B @ x[..., None], x_next
    assert u.abs().min() > 0


def test_python_control_finds_the_loop_with_the_true_plant_stable(trained):
    control = pytest.importorskip("control")
    for h, law in enumerate(zip(*trained.state_space(), strict=True)):
        plant = control.ss(control.tf([0.5], [1, -float(late(3).A[h]), 0, 0, 0], True))
        loop = control.feedback(plant, control.ss(*(m.numpy() for m in law), True), sign=1)
        assert np.abs(loop.poles()).max() < 1


def test_without_memory_the_state_space_form_is_the_gain():
    controller = made(AdaptiveLQR, carts())
    A, B, C, D = controller.state_space()
    assert A.numel() == B.numel() == C.numel() == 0 and D.equal(controller.K)


def test_masked_rows_and_new_episodes_teach_nothing_false():
    fleet, source = late(2), torch.Generator().manual_seed(0)
    controller, x = made(AdaptiveLQG, fleet, memory=2), torch.zeros(6, 1).double()
    queue = torch.zeros(2, 6, 1).double()
    for t in range(400):
        u = controller.act(x)
        x_next = fleet.A[:, 0] * x + 0.5 * queue[0] + 0.1 * torch.randn(6, 1, generator=source)
        queue, seen = torch.stack([queue[1], u]), torch.rand(6, generator=source) > 0.02
        controller.observe(x, u, x_next.where(seen[:, None], torch.nan), seen)
        x = torch.randn(6, 1, generator=source).double() if t % 50 == 49 else x_next
    A, B = controller.model.matrices()  # of x(t), x(t-1), x(t-2), u(t-1), u(t-2); and of u(t)
    expected = torch.tensor([0.95, 0, 0, 0, 0.5, 0]).double()
    torch.testing.assert_close(torch.cat([A, B], 2)[:, 0].mean(0), expected, atol=0.08, rtol=0)


@pytest.mark.parametrize("features", [Affine(), Polynomial(2)], ids=["affine", "polynomial"])
def test_a_model_with_features_is_saved_and_serves_as_a_prior(features, tmp_path):
    fleet = late(1)
    first = made(AdaptiveLQG, fleet, memory=1, features=features)
    simulate(fleet, first, 200)
    save(first.model, tmp_path / "model.pt")
    second = made(AdaptiveLQG, fleet, prior=load(tmp_path / "model.pt"))
    simulate(fleet, second, 30)
    assert over_lqg(fleet, second, 200) < 1.25


def test_a_model_fitted_to_logs_with_delays_is_a_prior():
    fleet, source = late(2), torch.Generator().manual_seed(0)
    u, x = 0.3 * torch.randn(6, 302, 1, generator=source).double(), [torch.zeros(6, 1).double()]
    for t in range(300):
        x.append(fleet.A[:, 0] * x[-1] + 0.5 * u[:, t] + 0.1 * torch.randn(6, 1, generator=source))
    x = torch.stack(x, 1)
    model = evaluate(Transitions(x[:, :-1], u[:, 2:], x[:, 1:]), delays="auto").model
    helped, alone = (made(AdaptiveLQG, fleet, prior=prior) for prior in (model, None))
    assert cost(fleet, helped, 40) < 0.8 * cost(fleet, alone, 40)
    assert over_lqg(fleet, helped, 200) < 1.25
    with pytest.raises(ValueError, match="AdaptiveLQG"):
        made(AdaptiveLQR, fleet, prior=model)


def test_it_says_when_no_step_follows_the_last():
    controller = made(AdaptiveLQG, late(0))
    with pytest.warns(RuntimeWarning, match="nothing is learned"):
        for x, x_next in torch.randn(60, 2, 6, 1):
            controller.observe(x, controller.act(x), x_next)


def test_it_goes_on_exactly_from_a_saved_state(trained):
    first, second = copy.deepcopy(trained), made(AdaptiveLQG, late(3), seed=9)
    second.load_state_dict(first.state_dict())
    assert drive(late(3), first, 70).equal(drive(late(3), second, 70))


@pytest.mark.parametrize("memory", [-1, 1.5, 10**6, "auto"])
def test_a_bad_memory_is_refused(memory):
    with pytest.raises(ValueError, match="^memory: expected"):
        made(AdaptiveLQG, late(0), memory=memory)
