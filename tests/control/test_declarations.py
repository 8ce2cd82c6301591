"""Moves, rate limits, measured disturbances, angles and lost readings."""

import copy
import math
import warnings

import numpy as np
import osqp
import pytest
import scipy.linalg
import torch
from plants import carts, drive, late, made
from scipy import sparse
from told import Still, Told

from torchfleet import AdaptiveLQG, AdaptiveLQR, AdaptiveMPC, Transitions
from torchfleet.features import Polynomial

CARTS = carts(2)
A, B = CARTS.A[0].numpy(), CARTS.B[0].numpy()
G = np.array([[0.02], [0.05]])
KINDS = [AdaptiveLQR, AdaptiveLQG, AdaptiveMPC]


def told(kind=AdaptiveLQR, Q=CARTS.Q[0], R=0.01, **options):
    """One cart whose dynamics are known. It does not explore."""
    pushed = bool(options.get("disturbances"))
    weights = torch.tensor(np.hstack([A, G, B] if pushed else [A, B]))[None]
    parts = {"learner": Told(weights), "schedule": Still(), "guard": False}
    controller = kind(CARTS.K0[:1], Q, [[R]], **parts, **options)
    controller.observe([[0, 0]], [[0]], [[0, 0]], disturbance=[0] if pushed else None)
    return controller


def inputs_of(controller, x, steps, reference=lambda t: None, forecast=None):
    x, played = np.array([x], float), []
    for t in range(steps):
        d = None if forecast is None else forecast[None, t:]
        u = controller.act(x, reference(t), d).numpy()
        push = 0 if d is None else d[:, 0] @ G.T
        controller.observe(x, u, x := x @ A.T + u @ B.T + push)
        played.append(u[0, 0])
    return np.array(played), x[0]


def augmented_gain(Q, R, S, signal, pushes):
    """For the state [x; the last input; N values of a signal, which is zero after them].

    `signal` says which combination of x and its first value is the error.
    """
    n = 3 + len(pushes.T)
    moved, error = scipy.linalg.block_diag(A, 0, np.eye(n - 3, k=1)), np.eye(2, n)
    moved[:2, 3:], error[:, 3] = pushes, -np.asarray(signal)
    driven, last = np.r_[B, [[1]], np.zeros((n - 3, 1))], np.eye(n)[:, 2:3]
    cost, cross = error.T @ Q @ error + S * last @ last.T, -S * last
    P = scipy.linalg.solve_discrete_are(moved, driven, cost, [[R + S]], s=cross)
    K = -np.linalg.solve(R + S + driven.T @ P @ driven, driven.T @ P @ moved + cross.T)
    return moved + driven @ K, K[0]


def optimal_inputs(closed, K, state, steps):
    return np.array([K @ np.linalg.matrix_power(closed, t) @ state for t in range(steps)])


@pytest.mark.parametrize("kind", [AdaptiveLQR, AdaptiveMPC])
@pytest.mark.parametrize("S", [0.3, [0.3], [[0.3]], [[[0.3]]]])
def test_the_law_for_moves_is_that_of_the_augmented_riccati_equation(kind, S):
    law = augmented_gain(np.eye(2), 0.01, 0.3, [0, 0], np.zeros((2, 1)))
    found = inputs_of(told(kind, move_cost=S), [1, -2], 15)[0]
    np.testing.assert_allclose(found, optimal_inputs(*law, [1, -2, 0, 0], 15), atol=1e-8)


def test_a_preview_is_followed_as_the_augmented_riccati_equation_says():
    Q, path = np.diag([1.0, 0]), np.zeros((1, 70, 2))
    path[0, 3:30, 0] = np.sin(np.arange(27) / 4) + np.random.default_rng(0).normal(0, 0.1, 27)
    law = augmented_gain(Q, 1e-6, 2, [1, 0], np.zeros((2, 30)))
    expected = optimal_inputs(*law, np.r_[0, 0, 0, path[0, :30, 0]], 35)
    found = inputs_of(told(Q=Q, R=1e-6, move_cost=2), [0, 0], 35, lambda t: path[:, t:])[0]
    np.testing.assert_allclose(found, expected, atol=0.03 * abs(expected).max())


@pytest.mark.parametrize("kind", [AdaptiveLQR, AdaptiveMPC])
@pytest.mark.parametrize("S", [0, 0.5])
def test_a_forecast_is_fed_forward_as_the_augmented_riccati_equation_says(kind, S):
    forecast = np.zeros((60, 1))
    forecast[3:20, 0] = np.random.default_rng(0).normal(1, 1, 17)
    law = augmented_gain(np.eye(2), 0.01, S, [0, 0], G * np.eye(1, 20))
    expected = optimal_inputs(*law, np.r_[1, 0, 0, forecast[:20, 0]], 25)
    controller = told(kind, move_cost=S, disturbances=1)
    np.testing.assert_allclose(
        inputs_of(controller, [1, 0], 25, forecast=forecast)[0], expected, atol=1e-7
    )


@pytest.mark.parametrize("cost", [None, lambda x, u: x.square().sum(2) + 0.01 * u[..., 0] ** 2])
def test_a_plan_under_rate_limits_is_that_of_osqp(cost):
    steps, S, x = 60, 0.1, np.array([1.0, -0.5])
    controller = told(
        AdaptiveMPC, horizon=steps, move_cost=S, rate_limits=(-0.2, 0.4), input_limits=2, cost=cost
    )
    controller.observe([[0, 0]], [[0.5]], [x])
    # The states are linear in the inputs. After 200 free steps, nothing is left to pay.
    n, powers = steps + 200, [np.linalg.matrix_power(A, k) for k in range(steps + 201)]
    answers = [np.hstack([powers[t - k] @ B * (k <= t) for k in range(n)]) for t in range(n)]
    answer, free = np.vstack(answers), np.concatenate([power @ x for power in powers[1:]])
    move, last = np.eye(n) - np.eye(n, k=-1), 0.5 * np.eye(n)[0]
    curvature = answer.T @ answer + 0.01 * np.eye(n) + S * move.T @ move
    rows = sparse.csc_matrix(np.vstack([move[:steps], np.eye(n)[:steps]]))
    bounds = (np.r_[last[:steps] + rate, [size] * steps] for rate, size in ((-0.2, -2), (0.4, 2)))
    solver = osqp.OSQP()
    options = {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 10**5, "verbose": False}
    slope = answer.T @ free - S * move.T @ last
    solver.setup(sparse.triu(curvature, format="csc"), slope, rows, *bounds, **options)
    expected = solver.solve(raise_error=True).x[:12]
    assert np.isclose(np.diff(expected), -0.2).any()
    found = inputs_of(controller, x, 12)[0]
    np.testing.assert_allclose(found, expected, atol=0.05 if cost else 2e-3)


@pytest.mark.parametrize("far", [0.1, 3, 100])
def test_a_linear_law_stays_stable_under_rate_limits(far):
    played, x = inputs_of(told(rate_limits=0.05), [far, 0], 500)
    assert abs(np.diff(played, prepend=0)).max() <= 0.05 + 1e-12 and abs(x).max() < 1e-3 * far
    K, x, u, late_errors = told().K[0].numpy(), np.array([far, 0]), 0, []
    for _ in range(500):
        u += np.clip(K[0] @ x - u, -0.05, 0.05)
        late_errors.append(abs(x := A @ x + B[:, 0] * u)[0])
    assert far < 1 or max(late_errors[400:]) > 0.2 * far  # clipping alone would not do


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_every_input_keeps_the_rate_limits_through_every_switch(kind):
    controller = made(kind, CARTS, rate_limits=(-0.2, 0.1), input_limits=1.5)
    x, last, modes, source = CARTS.x0, 0, set(), torch.Generator().manual_seed(0)
    for t in range(170):
        u = controller.act(x, [t // 60 % 2, 0.0])
        assert (u - last).min() >= -0.2 - 1e-12 and (u - last).max() <= 0.1 + 1e-12
        noise = CARTS.noise_std * torch.randn(2, 2, generator=source) + 3 * (t == 160)
        controller.observe(x, last := u, x := CARTS.step(x, u) + noise)
        modes.add(tuple(controller.on_K0.tolist()))
        assert u.abs().max() <= 1.5
    assert len(modes) > 1


def test_the_account_charges_moves():
    controller = made(AdaptiveLQR, CARTS, move_cost=3.0)
    x, last, paid = CARTS.x0 + 1, 0, 0
    for _ in range(3):
        u = controller.act(x)
        paid += x.square().sum(1) + (0.01 * u**2 + 3 * (u - last) ** 2)[:, 0]
        controller.observe(x, last := u, x := CARTS.step(x, u))
    torch.testing.assert_close(controller._account.paid, paid)


def rooms(controller, steps, ahead, start=0):
    """The root mean square error of the last 60 steps, under weather that comes a step late."""
    rng, gain = np.random.default_rng(start), np.linspace(0.8, 1.2, 4)[:, None]
    outside = 5 + 5 * np.sin(np.arange(start, start + steps + 20) / 6)[:, None]
    x, last, errors = np.full((4, 1), 20.0), np.full((4, 1), 1.5), []
    for t in range(steps):
        forecast = np.tile(outside[t : t + ahead], (4, 1, 1)) if ahead else None
        u = controller.act(x, [20.0], forecast).numpy()
        after = x + 0.05 * (outside[t] - x) + 0.5 * gain * last + rng.normal(0, 0.005, (4, 1))
        controller.observe(x, last := u, x := after)
        errors.append(x - 20)
    return np.sqrt(np.mean(np.square(errors[-60:])))


def heating(**options):
    return AdaptiveLQG([[-0.5]], [[1.0]], [[0.01]], 1, agents=4, solver="doubling", **options)


def test_a_forecast_halves_the_error_and_its_effect_serves_as_a_prior():
    controller = heating(disturbances=1)
    error = rooms(controller, 250, 10)
    assert error < 0.5 * rooms(heating(), 250, 0) and not controller.on_K0.any()
    assert controller.model.disturbances == 1 and controller.K.shape[1] == 1
    helped, alone = (heating(disturbances=1, prior=model) for model in (controller.model, None))
    assert rooms(helped, 25, 10, 1) < rooms(alone, 25, 10, 1)
    with pytest.raises(ValueError, match="^disturbances: expected the prior's 1"):
        heating(prior=controller.model)


def test_observe_takes_the_disturbance_that_it_is_given_and_features_see_it():
    rng = np.random.default_rng(0)
    x, d, u = rng.normal(size=(3, 2, 60, 1))
    data = Transitions(x, np.dstack([d, u]), 0.5 * x + d * u + rng.normal(0, 1e-3, x.shape))
    options = {"features": Polynomial(2), "disturbances": 1, "move_cost": 1, "agents": 2}
    controller = AdaptiveLQR([[0.0]], [[1.0]], [[1.0]], **options)
    controller.observe(data)
    found = controller.model(torch.ones(2, 1), torch.tensor([[2.0, 3.0]] * 2))
    torch.testing.assert_close(found, 6.5 + 0 * found, atol=0.02, rtol=0)


def wrapped(x):
    return torch.cat([(x[:, :1] + math.pi) % math.tau - math.pi, x[:, 1:]], 1)


@pytest.mark.parametrize("kind", KINDS)
def test_a_wrap_is_no_event(kind):
    plain, turning = made(kind, CARTS), made(kind, CARTS, angles=[0])
    x, source = CARTS.x0 + torch.tensor([2.9, 0]), torch.Generator().manual_seed(0)

    def unwrapped(x):  # with the round-off of wrapping
        return (seen := wrapped(x)) + math.tau * ((x - seen) / math.tau).round()

    for t in range(100):
        goal = torch.tensor([[2.9 + 0.5 * (t // 25 % 2), 0.0]] * 2).double()
        u = plain.act(unwrapped(x), unwrapped(goal))
        torch.testing.assert_close(turning.act(wrapped(x), wrapped(goal)), u)
        after = CARTS.step(x, u) + CARTS.noise_std * torch.randn(2, 2, generator=source)
        plain.observe(unwrapped(x), u, unwrapped(after))
        turning.observe(wrapped(x), u, wrapped(x := after))
    assert not turning.on_K0.all()


def test_with_no_reference_an_angle_goes_to_the_nearest_whole_turn():
    played = inputs_of(told(angles=[0]), [2 * math.tau - 1, 0], 20)[0]
    np.testing.assert_allclose(played, inputs_of(told(), [-1, 0], 20)[0], atol=1e-9)


def test_a_wrap_that_was_not_declared_is_named_once():
    controller, x = made(AdaptiveLQR, CARTS), torch.tensor([[2.0, 0.3]] * 2).double()
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(40):
            controller.observe(x, 0 * x[:, :1], x := wrapped(x + torch.tensor([0.3, 0])))
    assert sum("angles=[0]" in str(each.message) for each in caught) == 1


def lossy(controller, fleet, share, steps=400):
    """The cost of the later steps, behind a delay of two."""
    rng, x, queue, paid = np.random.default_rng(0), np.zeros((6, 1)), [0, 0], []
    seen = rng.random((steps + 1, 6)) >= share
    for t in range(steps):
        y = np.where(seen[t, :, None], x, np.nan)
        queue.append(u := controller.act(y, mask=seen[t]).numpy())
        x = fleet.A[:, 0].numpy() * x + 0.5 * queue.pop(0) + rng.normal(0, 0.1, (6, 1))
        controller.observe(y, u, np.where(seen[t + 1, :, None], x, np.nan), seen[t] & seen[t + 1])
        paid.append(x**2 + 0.1 * u**2)
    return np.mean(paid[100:])


def test_losing_a_tenth_of_the_readings_costs_little():
    whole, holed = (lossy(made(AdaptiveLQG, late(2)), late(2), share) for share in (0, 0.1))
    assert holed < 1.3 * whole


def test_a_blind_agent_follows_its_model_and_shows_in_status():
    controller, x = told(move_cost=0.3), np.array([[1.0, -2]])
    expected = inputs_of(copy.deepcopy(controller), x[0], 9)[0]
    for t in range(9):
        seen = [t < 2 or t == 8]
        u = controller.act(x if seen[0] else x * np.nan, mask=seen).numpy()
        assert u[0, 0] == pytest.approx(expected[t], abs=1e-9) or t == 8
        controller.observe(x, u, x := x @ A.T + u @ B.T, [t < 1 or t == 8])
        row = controller.status().iloc[0, :3].tolist()
        assert (row == ["blind", "no_reading", 3]) == (not seen[0])


def test_without_a_model_a_blind_agent_gets_its_last_input():
    controller, x = made(AdaptiveLQG, CARTS), CARTS.x0 + 1
    controller.observe(x, first := controller.act(x), x + 1)
    u = controller.act([[math.nan] * 2, [2.0, 2.0]], mask=[False, True])
    assert u[0].equal(first[0]) and not u[1].equal(first[1])
    assert made(AdaptiveLQR, CARTS).act(x * math.nan, mask=[0, 0]).tolist() == [[0], [0]]


def test_a_goal_on_a_state_limit_is_reached_and_held():
    fleet = carts(4)
    limits = {"input_limits": 2, "state_limits": ([-math.inf, 0], [math.inf, 1])}
    controller = made(AdaptiveMPC, fleet, **limits)
    x = drive(fleet, controller, 100, reference=lambda t: [0.0, 0.0])[:, -1]
    x = drive(fleet, controller, 250, x, lambda t: [3.0, 0.0], seed=1)
    assert (x[:, 100:, 0] - 3).abs().max() < 0.25 and x[:, 150:, 1].mean().abs() < 0.005


EVERYTHING = {"move_cost": 0.1, "rate_limits": 0.5, "disturbances": 1, "angles": [0]}


def go_on(controller, x, times):
    for t in times:
        rng = np.random.default_rng(t)
        seen, d = np.array([True, t % 7 != 1]), np.sin(np.arange(t, t + 5) / 3)[None, :, None]
        u = controller.act(x, [0.5, 0], np.tile(d, (2, 1, 1)), seen)
        after = CARTS.step(x, u) + torch.tensor(d[:, 0] @ G.T + rng.normal(0, 0.01, (2, 2)))
        controller.observe(x, u, x := after, [True, t % 7 != 0])
    return x


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [*((kind, {}) for kind in KINDS), (AdaptiveMPC, {"features": Polynomial(2), "horizon": 6})],
)
def test_all_at_once_are_saved_and_go_on_exactly(kind, options):
    first, second = (made(kind, CARTS, guard=False, **EVERYTHING, **options) for _ in range(2))
    x = go_on(first, CARTS.x0, range(50))
    second.load_state_dict(first.state_dict())
    assert go_on(first, x, range(50, 65)).equal(go_on(second, x, range(50, 65)))
    assert not first.on_K0.all() and first.state_space().D.shape == (2, 1, 2)
    for name, other in {"rate_limits": 0.4, "move_cost": None, "angles": []}.items():
        with pytest.raises(ValueError, match=f"^state: expected .*{name}"):
            made(kind, CARTS, guard=False, **EVERYTHING | {name: other}, **options).load_state_dict(
                first.state_dict()
            )


def test_all_at_once_work_in_the_background():
    controller, x = made(AdaptiveLQR, CARTS, background=True, **EVERYTHING), CARTS.x0
    on_law = 0
    for t in range(200):
        x = go_on(controller, x, [t])
        controller.state_dict()  # waits for the refit, so that no race decides the result
        on_law += ~controller.on_K0
    assert on_law.min() > 20 and (x[:, 0] - 0.5).abs().max() < 0.3
    torch.testing.assert_close(
        x, go_on(made(AdaptiveLQR, CARTS, **EVERYTHING), CARTS.x0, range(200))
    )


def test_the_state_space_form_has_the_moves():
    controller = told(move_cost=0.3)
    F, H, C, D = (matrix[0].numpy() for matrix in controller.state_space())
    z, x = np.zeros(len(F)), np.array([1.0, -2])
    for u in inputs_of(controller, x, 10)[0]:
        assert u == pytest.approx((C @ z + D @ x)[0])
        z, x = F @ z + H @ x, A @ x + B[:, 0] * u


@pytest.mark.parametrize(
    "options",
    [
        *({"move_cost": S} for S in (-1, math.nan, [1, 2], "1", [[1, 0]])),
        *({"rate_limits": r} for r in (0, -1, math.nan, (0.1, 0.2), [1, 2], (-1, 0))),
        *({"disturbances": n} for n in (-1, 1.5, True, None, 10**6)),
        *({"angles": entries} for entries in (0, [2], [-1], [0.0], "x", [True, False], None)),
    ],
    ids=str,
)
def test_a_bad_declaration_is_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))}: expected"):
        made(AdaptiveLQG, CARTS, **options)


def test_bad_input_to_a_step_changes_nothing():
    controller, x = made(AdaptiveLQR, CARTS, **EVERYTHING), CARTS.x0
    with pytest.raises(ValueError, match="^disturbance: expected the values"):
        controller.observe(x, x[:, :1], x)
    x, twin = go_on(controller, x, range(9)), copy.deepcopy(controller)
    for call, name in [
        (lambda: controller.act(x, [9.0, 0]), "disturbance"),
        (lambda: controller.act(x, [9.0, 0], [1.0, 2.0]), "disturbance"),
        (lambda: controller.act(x, [9.0, 0], [math.nan]), "disturbance"),
        (lambda: controller.act(x, None, [1.0], [True]), "mask"),
        (lambda: controller.act(x * math.nan, None, [1.0], [True, False]), "x"),
        (lambda: controller.observe(x + 9, x[:, :1], x, disturbance=[1, 2]), "disturbance"),
        (lambda: made(AdaptiveLQR, CARTS).act(x, disturbance=[1.0]), "disturbance"),
        (lambda: AdaptiveLQR.paper(CARTS.K0, CARTS.Q, CARTS.R, 2, 9, move_cost=1), "move_cost"),
    ]:
        with pytest.raises(ValueError, match=f"^{name}"):
            call()
    assert go_on(controller, x, range(9, 15)).equal(go_on(twin, x, range(9, 15)))
