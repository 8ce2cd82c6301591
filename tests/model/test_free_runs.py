"""`simulate`, `loss(horizon=)` and `fit(horizon=)`, against plain loops and known plants."""

import numpy as np
import pytest
import torch
from reference import overflowing
from scipy.optimize import least_squares
from scipy.signal import lfilter
from torch import nn
from torch.func import functional_call

from torchfleet import DFW, SharedDynamics, Transitions, fit, load, save
from torchfleet.features import MLP, Affine, Polynomial


def rows(x, u, mask=None):
    return Transitions(x[:, :-1], u[:, :-1], x[:, 1:], mask)


def lags(poles=(0.85, 0.9, 0.95), steps=400, noise=0.3, seed=0):
    """Noisy readings, inputs, and the true states of first-order lags."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(len(poles), steps // 10)).repeat(10, 1)
    x = np.stack([lfilter([0, 0.3], [1, -a], each) for a, each in zip(poles, u, strict=True)])
    return (x + noise * rng.normal(size=x.shape))[..., None], u[..., None], x[..., None]


def springs(steps, seed, noise=0.05):
    rng, stiffness = np.random.default_rng(seed), np.linspace(0.7, 1.3, 5)
    u, x = rng.normal(size=(5, steps // 5, 1)).repeat(5, 1), np.zeros((5, steps, 2))
    for t in range(steps - 1):
        p, v = x[:, t].T
        v = v + 0.2 * (u[:, t, 0] - stiffness * p - p**3 - 0.6 * v)
        x[:, t + 1] = np.c_[p + 0.2 * v, v]
    return x + noise * rng.normal(size=x.shape), u


def error(model, x, u, given=20):
    misses = model.simulate(x[:, :given], u) - torch.tensor(x)
    return misses[:, given:].square().mean().sqrt().item()


def looped(model, h, x, u):
    """The free run of agent h of an affine model, from the rows x (P, dx)."""
    x, d, shift = list(x), model.delays, model.feedthrough
    weights = model.weights()[h, : len(x[0])].detach().numpy()
    for t in range(len(x) - 1, len(u) - 1):
        past = [x[t - k] for k in range(d + 1)] + [u[t - k] for k in range(1 - shift, d + 1)]
        x.append(weights @ np.concatenate([*past, u[t + shift], [1]]))
    return np.array(x)


FORMS = [{}, {"delays": 2}, {"feedthrough": True}, {"delays": 1, "feedthrough": True}]


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_a_run_and_its_loss_are_those_of_a_plain_loop(form):
    x, u = springs(40, 0)
    mask = np.ones((5, 39), dtype=bool)
    mask[0, 17] = mask[3] = False
    model = fit(rows(x, u), features=Affine(), **form)
    expected = [looped(model, h, x[h, :4], u[h]) for h in range(5)]
    np.testing.assert_allclose(model.simulate(x[:, :4], u).detach(), expected, atol=1e-10)

    d, shift = model.delays, model.feedthrough
    for horizon in (1, 7):
        means = []
        for h, stretches in {0: [(0, 17), (18, 39)], **dict.fromkeys((1, 2, 4), [(0, 39)])}.items():
            misses = []
            for first, last in stretches:
                for at in range(first + d, last - shift, horizon):
                    span = slice(at - d, min(at + horizon, last - shift) + 1)
                    run = looped(model, h, x[h, at - d : at + 1], u[h, span])
                    misses += list(((run - x[h, span]) ** 2).sum(1)[d + 1 :])
            means.append(np.mean(misses))
        assert model.loss(rows(x, u, mask), horizon).item() == pytest.approx(np.mean(means) / 2)


class Calls(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x, u, data):
        return self.model.simulate(x, u), self.model.loss(data, horizon=3)


def test_gradients_pass_gradcheck():
    x, u = (torch.tensor(part[:2]) for part in springs(30, 0))
    features = MLP(2, 1, 1, (2,)).requires_grad_(False)
    model = fit(rows(x, u), features=features, delays=1, feedthrough=True).requires_grad_(True)
    calls, data = Calls(model), rows(x[:, :8], u[:, :8])
    names, values = zip(*calls.named_parameters(), strict=True)

    def both(x, u, *values):
        return functional_call(calls, dict(zip(names, values, strict=True)), (x, u, data))

    given = [part.detach().clone().requires_grad_() for part in (x[:, :3], u[:, :7], *values)]
    assert torch.autograd.gradcheck(both, given, fast_mode=True)


def test_a_short_run_that_would_diverge_past_its_end_spoils_no_gradient():
    model = SharedDynamics(1, 1, 1, 2, Polynomial(3))
    model.phi.data.copy_(torch.eye(10)[:, 6:7])  # x⁺ = θ x³
    model.theta.data.fill_(1)
    x = torch.tensor([0.5, 3])[:, None, None].expand(2, 30, 1)
    mask = torch.arange(30) < torch.tensor([[30], [1]])
    model.loss(Transitions(x, 0 * x, x, mask), horizon=30).backward()
    assert model.theta.grad[1].item() == pytest.approx((27 - 3) * 27 / 2)


def test_dfw_lowers_the_loss_of_free_runs():
    data = rows(*lags()[:2])
    model = fit(data, rank=2)
    optimizer, before = DFW(model, 0.01), model.loss(data, 10)
    before.backward()
    optimizer.step()
    assert model.loss(data, 10) < before


def test_one_long_run_is_near_scipy_s_output_error_fit():
    x, u, _ = lags([0.9], 1000, noise=0.5)

    def misses(w):
        return lfilter([0, w[1]], [1, -w[0]], u[0, :, 0]) - x[0, :, 0]

    best = least_squares(misses, [0.5, 0.1]).x
    one_step, free = (fit(rows(x, u), horizon=k).weights().detach()[0, 0] for k in (1, 5000))
    np.testing.assert_allclose(free, best, atol=0.005)
    assert one_step[0] < best[0] - 0.05


def test_cubic_springs_run_near_the_noise_floor_in_any_units():
    (x, u), (new_x, new_u) = springs(600, 1), springs(500, 2)
    model = fit(rows(x, u), features=Polynomial(3), horizon=100)
    assert error(model, new_x, new_u) < 1.2 * 0.05
    assert error(fit(rows(x, u), features=Polynomial(3)), new_x, new_u) > 1.5 * 0.05
    scaled = fit(rows(x * [1e3, 1e-2], u * 50), features=Polynomial(3), horizon=100)
    run = scaled.simulate(new_x[:, :1] * [1e3, 1e-2], new_u * 50).detach().numpy() / [1e3, 1e-2]
    np.testing.assert_allclose(run, model.simulate(new_x[:, :1], new_u).detach(), atol=0.01)


def test_a_one_step_fit_that_diverges_does_no_harm():
    x, u = (part[None, :, None] for part in overflowing())
    with pytest.warns(RuntimeWarning, match="a free run diverged"):
        assert not error(fit(rows(x, u), features="poly2", delays=2), x, u) < 100
    assert error(fit(rows(x, u), features="poly2", delays=2, horizon=100), x, u) < 0.2 * x.std()


def test_masked_rows_gaps_and_empty_agents_count_for_nothing():
    x, u, _ = lags((0.85, 0.9, 0.95, 0.5), 200)
    mask = np.ones((4, 199), dtype=bool)
    mask[:, 90:110] = mask[3] = False
    masked = fit(rows(x, u, mask), horizon=20, delays=1)
    joined = fit(rows(x, u)[:3, mask[0]], horizon=20, delays=1)
    torch.testing.assert_close(masked.weights()[:3], joined.weights())
    torch.testing.assert_close(masked.weights()[3:], joined.adapt(rows(x, u)[0, :0]).weights())


def test_data_without_noise_and_a_dead_input_are_fitted_exactly():
    _, u, x = lags(steps=100)
    model = fit(rows(x, np.concatenate([u, 0 * u], 2)), horizon=30, rank=2)
    expected = [[a, 0.3, 0] for a in (0.85, 0.9, 0.95)]
    np.testing.assert_allclose(model.weights()[:, 0].detach(), expected, atol=1e-4)
    assert model.rank == 2 and model.residual.abs().max() < 1e-3


class Power(nn.Module):
    def __init__(self):
        super().__init__()
        self.power = nn.Parameter(torch.tensor(2.0))

    def forward(self, x, u):
        return torch.cat([x, u, x[..., :1] * (x[..., :1].abs() + 1e-6) ** (self.power - 1)], -1)


def test_a_map_is_trained_on_the_runs(monkeypatch):
    monkeypatch.setattr("torchfleet.model._map_training._STEPS", 0)  # no one-step start
    features = Power()
    fit(rows(*springs(300, 1)), features=features, horizon=60)
    assert features.power.item() == pytest.approx(3, abs=0.25)  # held-out rows stop it early


@pytest.mark.parametrize("pole", [0.88, 0.3], ids=["member", "stranger"])
def test_a_saved_model_adapts_to_free_runs(pole, tmp_path):
    model = fit(rows(*lags(np.linspace(0.85, 0.95, 8), noise=0.1)[:2]), horizon=40, delays=1)
    save(model, tmp_path / "model.pt")
    x, u, true = lags([pole], noise=0.1, seed=1)
    mean, adapted = (load(tmp_path / "model.pt").adapt(rows(x, u)[:, :n]) for n in (0, 200))
    assert error(adapted, true, u) < min(0.04, error(mean, true, u) / 3)
    assert adapted.weights().equal(model.adapt(rows(x, u)[:, :200]).weights())


def test_adapt_finds_a_resonance_far_from_the_mean_s():
    rng = np.random.default_rng(0)
    u, poles = rng.normal(size=(8, 300, 1)), -1.94 * np.cos(np.linspace(0.2, 1.2, 8))
    true = np.stack([lfilter([0, 0.3], [1, a, 0.94], u[h], axis=0) for h, a in enumerate(poles)])
    data = rows(true + 0.1 * rng.normal(size=true.shape), u)
    assert error(fit(data, delays=1, horizon=100).adapt(data), true, u) < 0.1


def test_an_agent_adapts_alike_in_any_company():
    model = fit(rows(*lags(np.linspace(0.85, 0.95, 5), 200)[:2]), horizon=20)
    new = rows(*lags([0.88, 0.2], 100, seed=1)[:2])
    torch.testing.assert_close(model.adapt(new).weights()[:1], model.adapt(new[0]).weights())


def test_a_constant_state_stays_constant():
    x, u, _ = lags(steps=300, noise=0.05)
    x = np.concatenate([x, 3 + 0 * x], 2)
    assert error(fit(rows(x, u), features="poly2", horizon=10), x, u) < 0.05


def test_bad_input_is_named():
    x, u, _ = lags(steps=30)
    data = rows(x, u)
    model = fit(data, delays=2)
    for call, message in [
        (lambda: model.simulate(x[:, :2], u), "at least 3 rows"),
        (lambda: model.simulate(x, u[:, :9]), "no more than the 9 of u"),
        (lambda: model.simulate(x[:1], u), r"x: expected shape \(3, P, 1\)"),
        (lambda: model.simulate(x[:, :3], u * np.nan), "u: expected finite"),
        (lambda: model.loss(data, 0), "horizon: expected"),
        (lambda: model.loss(data.moments()), "lost the order"),
        (lambda: fit(data.moments(), horizon=5), "lost the order"),
        (lambda: fit(data, horizon=2.5), "horizon: expected"),
        (lambda: fit(data[:, ::2], horizon=5), "2 transitions in a row"),
        (lambda: fit(data, delays=29), "30 transitions in a row"),
        (lambda: fit(data, delays=300), "at most 512 entries"),
        (lambda: fit(data, feedthrough="yes"), "feedthrough: expected"),
        (lambda: fit(data, features="cubic"), "features: expected one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
