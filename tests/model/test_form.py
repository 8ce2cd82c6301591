"""Delays and feedthrough: finding them, maps for their window, and `adapt` under slow errors."""

import numpy as np
import pytest
import torch
from reference import under_pid
from scipy.signal import butter, lfilter
from torch import nn

from torchfleet import AdaptiveLQG, AdaptiveLQR, Transitions, evaluate, fit, load, save
from torchfleet.features import MLP, Affine, Polynomial, RandomFourier


def rows(x, u):
    return Transitions(x[:, :-1, None], u[:, :-1, None], x[:, 1:, None])


def filtered(b, a, bend=0.0, smooth=False, agents=3, steps=600, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(agents, steps))
    u = lfilter(*butter(2, 0.5), u) if smooth else u
    return lfilter(b, a, u + bend * u**2) + lfilter([0.01], a, rng.normal(size=u.shape)), u


def fed_back(dither, integral=0.0):
    rng = np.random.default_rng(0)
    x, u, total = np.zeros((3, 601)), np.zeros((3, 601)), 0
    for t in range(600):
        total = total + integral * x[:, t]
        u[:, t] = dither * rng.normal(size=3) - x[:, t] - total
        x[:, t + 1] = 0.95 * x[:, t] + 0.3 * u[:, t] + 0.1 * rng.normal(size=3)
    return x[:, :-1], u[:, :-1]


@pytest.mark.parametrize(
    ("log", "form"),
    [
        (filtered([0, 1], [1, -0.8]), (0, False)),
        (filtered([0, 0, 0, 1], [1, -0.8]), (2, False)),
        (filtered([0.5, 1], [1, -0.8]), (0, True)),
        (filtered([0.3, 0.4], [1, -1.4, 0.9], smooth=True), (1, True)),
        *((fed_back(dither), (0, False)) for dither in (0, 0.003, 0.1, 1)),
        (fed_back(0.1, integral=0.1), (0, False)),
    ],
)
def test_the_form_is_found(log, form, recwarn):
    model = fit(rows(*log), delays="auto", feedthrough="auto")
    assert (model.delays, model.feedthrough) == form
    assert any("taken as feedthrough" in str(each.message) for each in recwarn) == form[1]


def test_a_tie_that_feedback_may_cause_gets_a_warning(recwarn):
    fit(rows(*filtered([0, 1], [1, -0.8])), feedthrough="auto")
    assert not recwarn
    x, u = fed_back(0.1)
    for readings in (x, x + 2 * u):
        with pytest.warns(RuntimeWarning, match="feedthrough: a row's input and its own state"):
            fit(rows(readings, u), feedthrough="auto")


@pytest.mark.parametrize("late", [0, 2, 5])
@pytest.mark.parametrize("loop", [{}, {"height": 0}, {"ki": 0}, {"dither": 0.03}])
def test_a_pid_loop_is_not_taken_for_feedthrough(late, loop):
    with pytest.warns(RuntimeWarning, match="tied. .* feedback, of|tied. A controller could"):
        assert not fit(rows(*under_pid(late, **loop)), feedthrough="auto").feedthrough


def test_feedthrough_gives_the_filter_s_own_weights():
    model = fit(rows(*filtered([0.5, 1], [1, -0.8])), feedthrough=True)
    expected = [[0.8, 1, 0.5], [0, 0, 1]]  # on [x(t), u(t), u(t + 1)]
    np.testing.assert_allclose(model.weights().detach(), [expected] * 3, atol=0.005)


def test_found_delays_keep_the_map_small():
    data = rows(*filtered([0] * 21 + [1], [1, -0.8]))
    assert fit(data, features="affine", delays="auto").delays == 20
    assert fit(data, features=Polynomial(3), delays="auto").feature_dim < 100


def test_a_bend_is_not_taken_for_memory():
    x, u = np.zeros((3, 1000)), np.random.default_rng(0).normal(size=(3, 50)).repeat(20, 1)
    for t, noise in enumerate(np.random.default_rng(1).normal(size=(999, 3))):
        x[:, t + 1] = x[:, t] + 0.1 * (u[:, t] - x[:, t] ** 3) + 0.003 * noise
    assert fit(rows(x, u), features="affine", delays="auto").delays > 0
    assert fit(rows(x, u), features="poly3", delays="auto").delays == 0


class OfRow(nn.Module):
    def forward(self, x, u):
        (position,) = x.unbind(-1)
        return torch.stack([position, u[..., 0] ** 2], -1)


class OfWindow(nn.Module):
    def forward(self, x, u):
        return torch.cat([x**2, u**2], -1)


@pytest.mark.parametrize(
    ("make", "bent"),
    [
        (OfRow, False),
        (OfWindow, True),
        (lambda: Polynomial(2), True),
        (lambda: RandomFourier(1, 1, 64, 8.0), True),
    ],
)
def test_any_map_serves_a_window_and_makes_a_prior(make, bent, tmp_path):
    x, u = filtered([0, 0, 1], [1, -0.8], bend=0.2 * bent, steps=300)
    save(fit(rows(x, u), features=make(), delays=1), tmp_path / "model.pt")
    own = make() if type(make()) in (OfRow, OfWindow) else None
    model = load(tmp_path / "model.pt", own)
    run = model.simulate(x[:, :2, None], u[..., None]).detach()
    assert np.std(run[..., 0].numpy() - x) < 0.03
    assert model.adapt(rows(x, u)[:, :60]).loss(rows(x, u)) < 0.03**2
    controller, new = AdaptiveLQG(torch.zeros(3, 1, 1), [[1]], [[1]], prior=model), rows(x, u)
    for t in range(20):
        controller.act(new.x[:, t])
        controller.observe(new.x[:, t], new.u[:, t], new.x_next[:, t])
    np.testing.assert_allclose(controller.model.matrices()[0][:, 0, 2].detach(), 1, atol=0.1)


def test_a_widened_map_is_the_same_at_rest():
    features = MLP(1, 1, scale=[2, 3]).requires_grad_(False)
    wide = fit(rows(*filtered([0, 1], [1, -0.8], steps=50)), features=features, delays=2).features
    x, u = torch.tensor([[0.7]]).double(), torch.tensor([[-0.4]]).double()
    torch.testing.assert_close(wide(torch.cat([x, x, x, u, u], 1), u)[:, 7:], features(x, u)[:, 3:])


def test_fitting_the_heads_keeps_the_window():
    data = rows(*filtered([0, 0, 1], [1, -0.8]))
    model = fit(data, delays=1)
    model.fit_heads(data)
    expected = [[0.8, 0, 1, 0], [1, 0, 0, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(model.weights().detach(), [expected] * 3, atol=0.005)


def test_a_controller_takes_a_prior_of_free_runs_but_none_with_feedthrough():
    data = rows(*filtered([0, 0, 1], [1, -0.8]))
    problem = torch.zeros(3, 1, 1), [[1]], [[1]]
    for kind in (AdaptiveLQR, AdaptiveLQG):
        with pytest.raises(ValueError, match="without feedthrough"):
            kind(*problem, prior=fit(data, feedthrough=True))
    controller = AdaptiveLQG(problem[0][:1], *problem[1:], prior=fit(data, delays=1, horizon=20))
    for t in range(20):
        controller.act(data.x[:1, t])
        controller.observe(data.x[:1, t], data.u[:1, t], data.x_next[:1, t])
    assert controller.model.matrices()[0][0, 0, 2].item() == pytest.approx(1, abs=0.1)


def loaded(agents, steps, seed, pole):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(agents, steps // 10 + 30)).repeat(10, 1)
    load = lfilter([0.3 * (1 - pole**2) ** 0.5], [1, -pole], rng.normal(size=u.shape))
    return rows(lfilter([0, 1], [1, -0.8], u + load), u)[:, 300:]


@pytest.mark.parametrize(("pole", "horizon"), [(0.9, 1), (0.99, 1), (0.99, 30)])
def test_adapt_does_not_trust_rows_with_slow_errors_too_much(pole, horizon, tmp_path):
    save(fit(loaded(30, 400, 0, pole), features=Affine(), horizon=horizon), tmp_path / "model.pt")
    model, new = load(tmp_path / "model.pt"), loaded(40, 1500, 1, pole)
    adapted = (model.adapt(new[:, :n]) for n in (0, 10, 30, 100, 300))
    mean, *errors = (each.loss(new[:, 300:], horizon) for each in adapted)
    assert max(errors) < (1.06 if pole == 0.9 else 1.1**2) * mean
    if horizon == 1:
        assert model.adapt(new[:, :30].moments(Affine())).loss(new[:, 300:]) > 1.5 * mean


def test_an_effect_within_the_row_is_named_and_mended():
    data = rows(*filtered([0.3, 0.4], [1, -1.4, 0.9], smooth=True))
    found = evaluate(data)
    assert {log["cause"] for log in found.summary["logs"]} == {"same row"}
    assert "feedthrough=True" in str(found)
    with pytest.warns(RuntimeWarning, match="taken as feedthrough"):
        found = evaluate(data, Q=1, delays="auto", feedthrough="auto")
    assert found.summary["states"] == ["x0", "x0[t-1]", "u0[t]", "u0[t-1]"]
    assert found.gains["trusted"].all() and found.model.feedthrough
