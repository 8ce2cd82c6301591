"""Verdicts on logs of known plants, each with one fault or none."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch
from reference import overflowing, under_pid
from scipy.signal import lfilter

from torchfleet import AdaptiveLQG, LinearFleet, Transitions, evaluate, load, read_logs
from torchfleet.data._window import Window
from torchfleet.studies.evaluation._correlation import correlations
from torchfleet.studies.trust._plants import Law, Plant
from torchfleet.studies.trust._table import _averages

ROWS = 1200
CLOCK = np.arange(ROWS)


def steps(rng, hold=12):
    return rng.uniform(-1, 1, ROWS)[CLOCK // hold]


def lag(rng, push, a=0.93, noise=0.02):
    return lfilter([0, 1], [1, -a], 0.3 * push + noise * rng.normal(size=len(push)))


def loop(rng, law, a=1.01):
    x, u = np.zeros(ROWS + 1), np.zeros(ROWS)
    for t in CLOCK:
        u[t] = law(x[t], t)
        x[t + 1] = a * x[t] + 0.3 * u[t] + 0.05 * rng.normal()
    return x[:-1], u


def open_loop(rng):
    return lag(rng, u := steps(rng)), u


def closed_loop(rng):
    dither = steps(rng)
    return loop(rng, lambda x, t: dither[t] - x)


def rounded(rng):
    return lag(rng, u := steps(rng), noise=0).round(3), u


def late(rng):
    return lag(rng, np.r_[np.zeros(3), (u := steps(rng))[:-3]]), u


def noisy(rng):
    x = lag(rng, u := steps(rng, 60), a=0.98)
    return x + 0.15 * x.std() * rng.normal(size=ROWS), u


def tight(rng):
    return loop(rng, lambda x, t: round(-x, 2))


def sine(rng):
    return lag(rng, u := np.sin(CLOCK / 9)), u


def followed(rng):
    load = np.sin(CLOCK / 40 + rng.uniform(0, 6))
    return lag(rng, load - (u := 0.8 * load + 0.1 * rng.normal(size=ROWS))), u


def thermostat(rng):
    x, u, load = np.zeros(ROWS + 1), np.zeros(ROWS), 0.5 + 0.4 * np.sin(CLOCK / 40)
    for t in CLOCK:
        u[t] = x[t] > (-0.2 if u[t - 1] else 0.2)
        x[t + 1] = 0.98 * x[t] + 0.2 * (load[t] - u[t]) + 0.01 * rng.normal()
    return x[:-1], u


def instant(rng):
    return lag(rng, u := steps(rng)) + u, u


def switched(rng):
    u = -2.0 * (CLOCK % 2)
    return 4 - CLOCK / 3000 + 0.1 * u + 0.002 * rng.normal(size=ROWS), u


def written_late(rng):
    x, u = closed_loop(rng)
    return x[1:], u[:-1]


def wrapped(rng):
    return lag(rng, u := steps(rng) + 0.2, a=1) % (2 * np.pi), u


def spiked(rng):
    x, u = open_loop(rng)
    return np.where(CLOCK == 500, -999, x), u


def second_order(rng):
    return lag(rng, lag(rng, u := steps(rng), 0.8, 0), noise=0.002), u


def bent(rng):
    return lag(rng, (u := steps(rng)) + 2 * u**2), u


def constant(rng):
    return lag(rng, u := np.ones(ROWS)), u


def short(rng):
    return [part[:12] for part in open_loop(rng)]


def logs(*kinds):
    rng = np.random.default_rng(0)
    xs, us = zip(*(kind(rng) for kind in kinds), strict=True)
    return Transitions.from_trajectories([x[:, None] for x in xs], [u[:-1, None] for u in us])


def causes(found):
    return [log["cause"] for log in found.summary["logs"]]


CAUSES = {
    open_loop: None,
    closed_loop: None,
    rounded: None,
    late: "dead time",
    noisy: "sensor noise",
    tight: "feedback",
    sine: "single sine",
    followed: "unlogged load",
    thermostat: "unlogged load",
    instant: "same row",
    switched: "same row",
    written_late: "same row",
    wrapped: "wrap",
    spiked: "glitch",
    second_order: "hidden state",
    bent: "nonlinear",
    constant: "little excitation",
    short: "few rows",
}


@pytest.mark.parametrize("kind", CAUSES, ids=lambda kind: kind.__name__)
def test_each_fault_is_named_in_any_units(kind):
    data = logs(kind, kind)
    found = evaluate(data, Q=1)
    assert causes(found) == [CAUSES[kind]] * 2
    assert found.gains["trusted"].tolist() == [CAUSES[kind] is None] * 2
    assert ("Remedy: " in str(found)) == bool(CAUSES[kind])
    moved = Transitions(1e3 * data.x + 5e3, data.u / 50 - 1, 1e3 * data.x_next + 5e3, data.mask)
    assert causes(evaluate(moved)) == causes(found)


def pid_logs(*plant, **loop):
    y, u = (part[..., None] for part in under_pid(*plant, **loop))
    return Transitions(y[:, :-1], u[:, :-1], y[:, 1:])


@pytest.mark.parametrize("delays", [0, "auto"])
@pytest.mark.parametrize(
    ("late", "loop"),
    [(2, {}), (5, {}), (2, {"height": 0}), (0, {"height": 0, "ki": 0, "kd": 0.5, "dither": 0.03})],
)
def test_a_pid_loop_gives_no_same_row_and_no_trusted_gain_that_fails(late, loop, delays):
    found = evaluate(pid_logs(late, **loop), Q=1, R=0.05, delays=delays)
    assert "same row" not in causes(found)
    assert found.summary["delays"] >= late or not found.gains["trusted"].any()


def test_the_remedies_for_a_pid_loop_lead_to_the_plant():
    assert "feedback" in causes(evaluate(pid_logs(2, height=0)))
    data = pid_logs(2, height=0, dither=0.3)
    assert causes(evaluate(data)) == ["dead time"] * 3
    gains = evaluate(data, Q=1, delays="auto").gains
    assert gains["trusted"].sum() >= 2
    np.testing.assert_allclose(gains["A"][:, 0, -1], 0.2, atol=0.04)


def test_python_is_told_keywords_and_the_files_flags():
    found = evaluate(logs(*[late] * 4, wrapped, spiked))
    assert "--" not in str(found) and "report.txt" not in str(found)
    for advice in ("delays='auto'", "angles= of read_logs", '1 more, in .summary["logs"]'):
        assert advice in str(found)
    assert "--delays auto" in found.summary["logs"][0]["remedy"]


def test_one_faulty_log_condemns_no_other():
    found = evaluate(logs(open_loop, open_loop, late, open_loop, open_loop))
    assert causes(found) == [None, None, "dead time", None, None]
    assert "agent 2: an input acts 3 rows late" in str(found)


def test_an_offset_that_the_features_lack_is_a_misfit():
    data = logs(open_loop)
    assert causes(evaluate(Transitions(data.x + 9, data.u, data.x_next + 9), "linear")) == [
        "misfit"
    ]


def test_the_right_features_mend_a_bend():
    assert causes(evaluate(logs(bent), "poly2")) == [None]


def test_found_delays_mend_dead_time_and_make_a_prior(tmp_path):
    found = evaluate(logs(late, late, late), Q=1, delays="auto")
    assert found.summary["delays"] == 3 and causes(found) == [None] * 3
    # The true plant on [x(t), ..., x(t - 3), u(t - 1), ..., u(t - 3)].
    A, B, Q = np.eye(7, k=-1), np.eye(7)[:, 4:5], np.diag(np.eye(7)[0])
    A[0, 0], A[0, 6], A[4, 3] = 0.93, 0.3, 0
    K = found.gains["K"][0].numpy()
    paid = scipy.linalg.solve_discrete_lyapunov((A + B @ K).T, Q + K.T @ K)[0, 0]
    assert 1 <= paid / scipy.linalg.solve_discrete_are(A, B, Q, 1)[0, 0] < 1.01
    np.testing.assert_allclose(found.gains["A"][0, 1:], A[1:], atol=1e-12)

    found.write(tmp_path)
    model, new = load(tmp_path / "model.pt"), logs(late)
    controller = AdaptiveLQG(torch.zeros(1, 1, 1), [[1]], [[1]], prior=model)
    for t in range(20):
        controller.act(new.x[:, t])
        controller.observe(new.x[:, t], new.u[:, t], new.x_next[:, t])
    np.testing.assert_allclose(controller.model.matrices()[0][0].detach(), A, atol=0.1)
    x, u = new.x[0, 100:112, 0], new.u[0, 100:112, 0]
    states = torch.cat([x.unfold(0, 4, 1).flip(1), u[:-1].unfold(0, 3, 1).flip(1)], 1)[None]
    adapted = model.adapt(Transitions(states[:, :-1], u[None, 3:-1, None], states[:, 1:]))
    np.testing.assert_allclose(adapted.matrices()[0][0].detach(), A, atol=0.1)


@pytest.mark.parametrize("kind", [open_loop, closed_loop, second_order, followed, instant, tight])
def test_found_delays_mend_only_what_they_can(kind):
    found = evaluate(logs(kind, kind), delays="auto")
    assert causes(found) == [None if kind is second_order else CAUSES[kind]] * 2
    assert CAUSES[kind] or found.summary["delays"] == 0


def test_found_delays_recover_the_time_constant_behind_a_noisy_sensor():
    data = logs(noisy, noisy)
    plain, found = (evaluate(data, Q=1, delays=delays).gains["A"] for delays in (0, "auto"))
    poles = [np.abs(np.linalg.eigvals(A[0])).max() for A in (plain, found)]
    assert 1 / (1 - poles[0]) < 30 and 1 / (1 - poles[1]) == pytest.approx(50, rel=0.2)


@pytest.mark.parametrize("kind", [open_loop, tight])
def test_standard_errors_of_one_log_are_those_of_least_squares(kind):
    data = logs(kind)
    z = np.c_[data.x[0], data.u[0], np.ones(ROWS - 1)]
    squares = np.linalg.lstsq(z, data.x_next[0, :, 0].numpy(), rcond=None)[1]
    expected = np.sqrt(squares / (len(z) - 3) * np.linalg.inv(z.T @ z).diagonal()[:2])
    gains = evaluate(data, Q=1).gains
    assert [gains["A_se"].item(), gains["B_se"].item()] == pytest.approx(expected, rel=0.05)


def test_an_input_that_never_moves_has_an_unbounded_error():
    assert evaluate(logs(constant), Q=1).gains["B_se"].isinf().all()


def test_excess_cost_agrees_with_scipy():
    A, B, K = np.array([[0.9, 0.3], [0, 0.8]]), np.array([[0.1], [0.5]]), np.array([[-0.1, -0.2]])
    paid = scipy.linalg.solve_discrete_lyapunov((A + B @ K).T, np.eye(2) + K.T @ K).trace()
    least = scipy.linalg.solve_discrete_are(A, B, np.eye(2), 1).trace()
    eye = torch.eye(2).double()
    law = Law(torch.tensor(K), eye, eye[:1, :1], Window(), eye[None])
    rows = torch.tensor(np.stack([np.c_[A, B], np.c_[2 * A, B]]))
    assert law.excess(Plant(rows, Window(), 1)).tolist() == pytest.approx(
        [paid / least, np.inf], 0.01
    )


def test_averages_are_those_of_the_window():
    values = torch.tensor(np.random.default_rng(0).normal(size=(300, 2)))
    values, window, state = values - values[0], Window(0, 0, 3), torch.zeros(7).double()
    for now, then in pairwise(values):
        state = torch.cat([then[:1], window.past(state, now[1:], 1)])
    torch.testing.assert_close(torch.cat([each[-1] for each in _averages(values, 3)]), state[1:])


def test_the_drawn_correlation_peaks_at_the_lag():
    u = torch.tensor(np.random.default_rng(0).normal(size=(900, 1)))
    found = correlations(u.roll(4, 0), u, torch.ones(900, dtype=torch.bool), range(-5, 9))
    np.testing.assert_allclose(found[:, 0, 0], np.arange(-5, 9) == 4, atol=0.1)


def test_files_hold_all_that_their_version_first_did(tmp_path):
    old = Path(__file__).parents[1] / "fixtures" / "v1" / "fit"
    evaluate(read_logs(old / "*.csv", "x", "u", "t"), Q=1).write(tmp_path)
    for name, read in (("gains.npz", np.load), ("gains.mat", scipy.io.loadmat)):
        before, now = read(old / name), read(tmp_path / name)
        assert set(now) - set(before) == {"trusted", "A_se", "B_se"} and now["trusted"].all()
        for key in ("format_version", "A", "B", "c", "K", "ok", "excited", "Q", "R", "period"):
            np.testing.assert_allclose(now[key], before[key], atol=1e-3, strict=True)
        assert LinearFleet.from_file(old / name).agents == 2
    before, now = (json.loads((at / "summary.json").read_text()) for at in (old, tmp_path))
    assert set(before) < set(now) and set(before["logs"][0]) < set(now["logs"][0])
    assert now["version"] == before["version"] and now["logs"][0]["trusted"] is True


def test_resampled_logs_give_the_gains_their_new_period():
    data = read_logs(Path(__file__).parents[1] / "fixtures/v1/fit/0.csv", "x", "u", "t", period=0.2)
    assert evaluate(data).summary["period"] == pytest.approx(0.2)


def test_a_model_that_diverges_is_not_trusted_until_free_runs_are_fitted():
    data = logs(lambda rng: overflowing())
    found = evaluate(data, "poly2", delays=2)
    assert causes(found) == ["diverges"] and "diverges there, in 1 of 1" in str(found)
    assert found.summary["errors"]["many_steps"]["shared"]["all_rows"] < 1
    found = evaluate(data, "poly2", delays=2, fit_horizon=100)
    assert causes(found) != ["diverges"] and not found.summary["logs"][0]["diverges"]
    assert found.summary["errors"]["free_run"]["shared"]["all_rows"] < 0.5


def test_an_unstable_plant_under_feedback_may_diverge():
    found = evaluate(logs(closed_loop))
    assert found.summary["logs"][0]["diverges"] and causes(found) == [None]
    assert "feedback held an unstable plant" in str(found)


def squared(rng, pole, law):
    x, u = np.zeros(ROWS), np.zeros(ROWS)
    for t in CLOCK[:-1]:
        u[t] = law(x[t], t) + 0.1 * rng.normal()
        x[t + 1] = pole * x[t] + 0.8 * x[t] ** 2 + 0.2 * u[t] + 0.003 * rng.normal()
    return x, u


def test_a_model_that_explodes_on_its_inputs_in_another_order_is_not_trusted():
    pushes = {50: 5, 51: -6.5}  # the second undoes the first, but not the other way round
    found = evaluate(logs(lambda r: squared(r, 0.5, lambda x, t: pushes.get(t % 100, 0))), "poly2")
    assert causes(found) == ["diverges"]
    assert found.summary["errors"]["free_run"]["shared"]["all_rows"] < 0.2


def test_feedback_excuses_no_explosion_of_a_model_whose_poles_are_stable():
    found = evaluate(logs(lambda rng: squared(rng, 0.995, lambda x, t: -3 * x)), "poly2")
    assert causes(found) == ["diverges"]


def test_a_fit_to_free_runs_that_feedback_has_biased_is_not_trusted():
    (log,) = evaluate(logs(closed_loop), fit_horizon=200).summary["logs"]
    assert not log["trusted"] and "--fit-horizon" in log["remedy"]
