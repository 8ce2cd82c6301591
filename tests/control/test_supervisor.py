"""The promise on everyday machines, the account's arithmetic, and what a user is told."""

import copy
import threading
import warnings

import numpy as np
import pytest
import torch
from plants import Fixed, carts, drive, late, made
from reference import Recorder
from scipy.signal import lfilter

from benchmarks.sections.closed_loop import paid, resampled
from torchfleet import AdaptiveLQG, AdaptiveLQR, AdaptiveMPC, LinearFleet, fleets, lqr, simulate
from torchfleet.control import BalancedSchedule, Safeguard, StabilityGate, _refit
from torchfleet.control._account import Account

CARTS = carts()
STRENGTH = np.array([[0.85], [1.0], [1.15]])


def slewed_axis(t, x, asked, last):
    u = last + np.clip(asked - last, -0.08, 0.08)
    return x + np.hstack([0.1 * x[:, 1:], 0.1 * STRENGTH * u]), u


def sticky_axis(t, x, u, last):
    speed = x[:, 1:] + 0.1 * STRENGTH * (u - 0.15 * np.sign(x[:, 1:]))
    stuck = (abs(u) < 0.25) & (speed * x[:, 1:] <= 0)
    return np.hstack([x[:, :1] + 0.1 * speed * ~stuck, speed * ~stuck]), u


def unpowered_axis(t, x, u, last):
    return x + np.hstack([0.1 * x[:, 1:], 0.1 * STRENGTH * u * (t >= 80)]), u


def run_axis(plant, make):
    """Each agent's cost and peak error, for a set point that hops between 0 and 1."""
    K0, Q, R = np.array([[-0.5, -1.1]]), np.diag([1, 0.1]), np.array([[0.01]])
    controller = make and make(K0, Q, R, agents=3, input_limits=3, solver="doubling")
    noise = np.random.default_rng(0).normal(0, 1e-3, (401, 3, 2))
    x, u, errors, effort = np.zeros((3, 2)), np.zeros((3, 1)), [], 0
    for t in range(400):
        goal, y = np.array([t // 90 % 2, 0.0]), x + noise[t]
        asked = controller.act(y, goal).numpy() if make else (y - goal) @ K0.T
        x, u = plant(t, x, asked, u)
        if make:
            controller.observe(y, u, x + noise[t + 1])
        errors.append((y - goal) ** 2 @ Q.diagonal())
        effort = effort + 0.01 * u[:, 0] ** 2
    return np.sum(errors, 0) + effort, np.max(errors, 0) ** 0.5


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("make", [AdaptiveLQR, AdaptiveLQG, AdaptiveMPC])
@pytest.mark.parametrize("plant", [slewed_axis, sticky_axis, unpowered_axis])
def test_a_faulty_actuator_costs_little_more_than_on_K0(plant, make):
    cost, peak = np.divide(run_axis(plant, make), run_axis(plant, None))
    assert cost.max() < 1.5 and peak.max() < 3


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_no_law_is_tried_on_coloured_residuals_while_the_input_shows_no_effect():
    controller = AdaptiveLQR([[-0.1]], [[1.0]], [[0.01]], agents=10, solver="doubling")
    noise = np.random.default_rng(0).normal(size=(301, 10, 1))
    x, tried = lfilter([1], [1, -0.5, -0.3], noise, axis=0), 0
    for t in range(300):
        controller.observe(x[t], controller.act(x[t]), x[t + 1])
        tried += t > 50 and (~controller.on_K0).sum().item()
    assert tried < 0.05 * 2500  # as often as an effect is significant by chance


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_smaller_budget_costs_less_where_learning_fails():
    fleet = late(4, agents=10)
    timid = simulate(fleet, Fixed(fleet.K0), 600).cost[:, -1]
    small, large = (
        (simulate(fleet, made(AdaptiveLQR, fleet, budget=b), 600).cost[:, -1] / timid).max()
        for b in (0.03, 3)
    )
    assert small < 2 and small < large - 0.1


@pytest.mark.parametrize("budget", [0, -1, float("nan"), float("inf"), "0.1", None, True])
def test_a_bad_budget_is_refused(budget):
    with pytest.raises(ValueError, match="^budget: expected a positive number"):
        made(AdaptiveLQG, CARTS, budget=budget)


def test_the_cusum_is_that_of_a_plain_loop():
    account = made(AdaptiveLQR, CARTS)._account
    rows = torch.randn(6, 40, 5, generator=torch.Generator().manual_seed(0)).double()
    account.rate, account.credit = torch.linspace(0, 5, 6).double(), torch.arange(6.0).double()
    bill, sums = account.bill_block(rows), np.zeros(6)
    for t, (x, v, u, *_) in enumerate(rows.permute(1, 2, 0).numpy()):
        sums = np.maximum(sums + x**2 + v**2 + 0.01 * u**2 - np.linspace(0, 5, 6), -np.arange(6))
        account.cusum = account.bill(rows[:, t, None], None).cusum
        for found in (bill.cusum[t], account.cusum):
            np.testing.assert_allclose(found, sums, atol=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_blocks_and_steps_agree_through_failed_trials():
    fleet = late(2)
    blocks, steps = made(AdaptiveLQR, fleet), made(AdaptiveLQR, fleet)
    costs = [simulate(fleet, each, 300).cost for each in (blocks, Recorder(steps))]
    torch.testing.assert_close(*costs)
    assert blocks.status().iloc[:, :3].equals(steps.status().iloc[:, :3])
    assert blocks._supervisor.stopped.any()


def test_status_follows_an_agent_from_its_start_to_its_law():
    controller = made(AdaptiveLQR, CARTS)
    table = controller.status()
    assert list(table) == ["mode", "reason", "since", "cost_ratio"] and len(table) == 6
    assert table.iloc[0].tolist() == ["exploring", "no_model", 0, 1.0]
    simulate(CARTS, controller, 600)
    table = controller.status()
    assert (table["mode"] == "learned").all() and (table.reason == "admitted").all()
    assert table.since.between(1, 300).all() and (table.cost_ratio < 0.8).all()
    alone = AdaptiveLQR(None, CARTS.Q, CARTS.R, agents=6).status()
    assert (alone["mode"] == "no_backup").all() and alone.cost_ratio.isna().all()


def test_an_agent_that_cannot_beat_K0_says_so_once_and_knows_what_it_paid():
    fleet = late(3, agents=1)
    controller = made(AdaptiveLQR, fleet)
    with warnings.catch_warnings(record=True, action="always") as caught:
        paid = simulate(fleet, controller, 3000).cost[0, -1]
    assert sum("does not beat K0 for agent 0" in str(each.message) for each in caught) == 1
    ratio = paid / simulate(fleet, Fixed(fleet.K0), 3000).cost[0, -1]
    assert controller.status().cost_ratio[0] == pytest.approx(ratio.item(), abs=0.25)


def test_an_actuator_that_changes_the_law_s_input_stops_it():
    controller = made(AdaptiveLQR, CARTS)
    x = drive(CARTS, controller, 200)[:, -1]
    u = controller.act(x)
    u[0] += 20
    controller.observe(x, u, CARTS.step(x, u))
    assert controller.on_K0.tolist() == [True] + [False] * 5
    assert controller.status().iloc[0, :3].tolist() == ["recovering", "actuator", 201]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_exploration_backs_off_from_an_actuator_that_cannot_follow_it():
    controller, rng = made(AdaptiveLQG, CARTS), np.random.default_rng(0)
    x, u, jammed = CARTS.x0, torch.zeros(6, 1).double(), []
    for _ in range(150):
        asked = controller.act(x)
        u = u + (asked - u).clamp(-0.02, 0.02)
        jammed += (asked - u)[controller.on_K0, 0].abs().gt(0.04).tolist()
        noise = CARTS.noise_std * torch.tensor(rng.normal(size=(6, 2)))
        controller.observe(x, u, x := CARTS.step(x, u) + noise)
    assert np.mean(jammed) < 0.15 and (controller.status().reason == "actuator").any()


def test_an_actuator_that_rounds_every_input_is_no_reason_to_stop():
    controller, rng, x = made(AdaptiveLQR, CARTS), np.random.default_rng(0), CARTS.x0 + 0.1
    for _ in range(150):
        u = (controller.act(x) * 50).round() / 50
        noise = CARTS.noise_std * torch.tensor(rng.normal(size=(6, 2)))
        controller.observe(x, u, x := CARTS.step(x, u) + noise)
    assert not controller.on_K0.any()


def test_a_machine_that_K0_does_not_bring_back_is_reported_once():
    controller = made(AdaptiveLQR, CARTS)
    x = drive(CARTS, controller, 200)[:, -1]
    with warnings.catch_warnings(record=True, action="always") as caught:
        drive(CARTS, controller, 150, x, force=lambda t: 30 * np.sin(t / 9) * torch.eye(6, 1))
    assert [str(w.message)[:31] for w in caught if "back since" in str(w.message)] == [
        "K0 has not brought agent 0 back"
    ]


def test_only_a_move_of_the_reference_that_stands_out_is_a_jump():
    account, x = made(AdaptiveLQR, CARTS)._account, CARTS.x0
    path = torch.tensor([300.0] * 9 + [301] * 9 + [301 + 0.01 * t for t in range(1, 60)] + [303])
    jumps = []
    for t, point in enumerate(path):
        account.clock, reference = t, point * torch.ones_like(x)
        jumps += [t] * (account.jump(x, reference, None) is not None)
        account.follow(reference, None)
    assert [t for t in jumps if not 18 <= t < 23] == [0, 9, len(path) - 1]


def test_loading_into_a_controller_that_has_moved_on_is_like_loading_into_a_new_one():
    used, new = made(AdaptiveLQR, CARTS), made(AdaptiveLQR, CARTS)
    x = drive(CARTS, used, 150)[:, -1]
    state = used.state_dict()
    drive(CARTS, used, 40, x, lambda t: [0.1 * t, 1.0])
    for each in (used, new):
        each.load_state_dict(state)
    assert drive(CARTS, used, 50, x).equal(drive(CARTS, new, 50, x)) and not used.on_K0.any()


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"budget": 0.1}, "budget"),
        ({"guard": False}, "guard"),
        ({"safeguard": StabilityGate(confidence=0.5)}, "confidence"),
        ({"schedule": BalancedSchedule(0.5)}, "growth"),
    ],
)
def test_a_state_with_other_settings_is_refused_by_name(options, name):
    state = made(AdaptiveLQR, CARTS, **copy.deepcopy(options)).state_dict()
    with pytest.raises(ValueError, match=f"^state: expected .* {name} "):
        made(AdaptiveLQR, CARTS).load_state_dict(state)


def test_the_paper_s_state_with_another_first_epoch_is_refused():
    first, second = (
        AdaptiveLQR.paper(CARTS.K0, CARTS.Q, CARTS.R, 2, 100, first_epoch=n) for n in (30, 10)
    )
    with pytest.raises(ValueError, match="first_epoch 10, found 30"):
        second.load_state_dict(first.state_dict())


def test_a_safeguard_that_admits_nobody_is_obeyed_without_K0():
    class Nobody(Safeguard):
        def admit(self, design):
            return torch.zeros_like(design.ok)

    controller = AdaptiveLQR(None, CARTS.Q, CARTS.R, agents=6, safeguard=Nobody())
    drive(CARTS, controller, 40)
    assert controller.model is not None and not controller.K.any()


def test_each_K0_that_is_given_up_is_reported():
    A, ones = torch.tensor([2.0, 0.5]).view(2, 1, 1), torch.ones(2, 1, 1)
    fleet = LinearFleet(
        A, ones, [[1.0]], [[1.0]], 0.1, -0.3 * ones, changes={60: (0 * A + 2, ones)}, check_K0=False
    )
    controller = AdaptiveLQR(0 * ones, fleet.Q, fleet.R, safeguard=StabilityGate(1.0))
    controller.safeguard.admit = lambda design: design.ok & (design.agents == 0)
    with pytest.warns(RuntimeWarning) as caught:
        simulate(fleet, controller, 250)
    told = [str(w.message)[:34] for w in caught if "K0 does not" in str(w.message)]
    assert "K0 does not stabilise agent 1: the" in told
    assert controller.status().reason[1] == "K0_unstable"


def test_scipy_s_solver_on_another_thread_swallows_no_warning(monkeypatch):
    inside, warned = threading.Event(), threading.Event()

    def slow(A, *others):
        inside.set()
        warned.wait(10)
        return np.eye(len(A))

    monkeypatch.setattr("scipy.linalg.solve_discrete_are", slow)
    problem = CARTS.A[:1], CARTS.B[:1], CARTS.Q[:1], CARTS.R[:1]
    worker = threading.Thread(target=lqr, args=problem, kwargs={"solver": "scipy", "throw": False})
    with pytest.warns(UserWarning, match="mine"):
        worker.start()
        assert inside.wait(10)
        warnings.warn("mine", stacklevel=1)
        warned.set()
        worker.join()


def test_modes_reasons_and_the_cost_ratio_go_to_tensorboard():
    scalars = {}

    class Writer:
        def add_scalar(self, tag, value, step):
            scalars[tag] = value

    fleet = fleets.thermal(10)
    controller = made(AdaptiveLQR, fleet)
    simulate(fleet, controller, 12, writer=Writer())
    table = controller.status()
    assert scalars["cost_ratio/mean"] == pytest.approx(table.cost_ratio.mean())
    assert scalars["mode/learned"] == (table["mode"] == "learned").sum()
    reasons = sum(value for tag, value in scalars.items() if tag.startswith("on_K0/"))
    assert reasons == controller.on_K0.sum()


def test_a_swing_of_K0_s_own_is_no_debt_while_exploration_has_no_effect():
    fleet = late(0, 10)
    controller, rng, x = made(AdaptiveLQG, fleet), np.random.default_rng(0), fleet.x0
    speed, modes = 0, []
    for _ in range(60):  # a drift from rest that no input touches, so that the cost keeps growing
        u, speed = controller.act(x), 0.9 * speed + 0.1 * torch.tensor(rng.normal(size=(10, 1)))
        controller.observe(x, u, x := x + speed)
        modes.append(controller.status()["mode"])
    assert np.mean(np.array(modes) == "recovering") < 0.1
    assert controller.status().cost_ratio.median() == pytest.approx(1, abs=0.05)


def test_the_wake_of_a_law_that_is_withdrawn_is_not_taken_for_K0_s_cost(monkeypatch):
    class Brief(Safeguard):
        def admit(self, design):
            return design.ok & (design.step < 60)

    fleet = late(0, 10)
    controller = made(AdaptiveLQG, fleet, safeguard=Brief())
    x, tried = drive(fleet, controller, 58)[:, -1], ~controller.on_K0
    measured = controller._account.baseline.steps
    monkeypatch.setattr(_refit, "input_error", lambda design: 0 * design.P[:, 0, 0] + 2)
    monkeypatch.setattr(Account, "calm", ~tried)  # so that no older law is kept
    drive(fleet, controller, 20, x)  # as if no input showed
    refused = tried & torch.tensor(
        controller.status().reason.eq("not_admitted").to_numpy(copy=True)
    )
    assert refused.any() and controller._account.baseline.steps[refused].equal(measured[refused])


def test_a_losing_law_s_region_closes_before_it_is_stopped():
    controller = made(AdaptiveLQR, CARTS)
    drive(CARTS, controller, 200)
    account, radius = controller._account, controller._supervisor.region.radius
    far, learned = torch.tensor([[50.0, 0.0]]).double().repeat(6, 1), account.validated
    controller._meter.new_demand = lambda *given: None  # so that no credit is given for it
    for used in (-1, 0.5, 0.9):
        account.cusum = used * account.threshold
        departure = controller.act(far) - (CARTS.K0 @ far[..., None])[..., 0]
        torch.testing.assert_close(departure.abs()[learned], min(1, 1 - used) * radius[learned])
    assert learned.any()


def test_credit_lapses_once_its_transient_is_over():
    controller = made(AdaptiveLQR, CARTS)
    x = drive(CARTS, controller, 200)[:, -1]
    account = controller._account
    account.credit, account.cusum = 1e4 * account.rate, -1e4 * account.rate
    drive(CARTS, controller, 45, x, seed=1)  # with a review, and by which most would not have faded
    assert (account.cusum > -100 * account.rate).all()


@pytest.mark.parametrize("make", [AdaptiveLQR, AdaptiveLQG])
def test_exploration_does_not_answer_for_the_steps_that_measured_K0(make):
    controller = made(make, CARTS)
    drive(CARTS, controller, 20, reference=lambda t: torch.tensor([1.0, 0]))
    assert not controller._supervisor.stopped.any()


def test_a_low_record_from_rest_does_not_hold_a_sound_law_to_its_own_cost():
    fleet = fleets.cartpole(40)
    controller = made(AdaptiveLQR, fleet)
    simulate(fleet, controller, 600)
    best = (lqr(fleet.A, fleet.B, fleet.Q, fleet.R).P * fleet.noise).sum((1, 2))
    assert (controller._account.rate > 1.3 * best).all()  # K0 pays 1.5 to 5 times the best


def test_a_law_is_credited_with_the_cost_to_go_of_the_state_that_it_starts_from():
    controller = made(AdaptiveLQR, CARTS)
    x = drive(CARTS, controller, controller._epoch_end + 400)[:, -1]
    x = drive(CARTS, controller, controller._epoch_end - controller._step, x, seed=1)[:, -1]
    P = lqr(CARTS.A, CARTS.B, CARTS.Q, CARTS.R).P
    recovery = controller._supervisor.recovery
    torch.testing.assert_close(recovery, torch.einsum("hi,hij,hj->h", x, P, x), rtol=0.2, atol=0)
    account = controller._account
    account.open_trial(recovery > 0, recovery)
    torch.testing.assert_close(account.cusum, -recovery)


def test_credit_lasts_while_a_validated_law_has_that_much_to_pay():
    controller = made(AdaptiveLQR, CARTS)
    drive(CARTS, controller, 200)
    account, one = controller._account, torch.ones(6).double()
    account.close(one > 0, 2 * one.long(), one < 0, 0 * one, 200)
    account.credit, rows = 50 * one, torch.zeros(6, 100, 5).double()
    account.charge(account.bill_block(rows), rows[..., 2:3].transpose(0, 1), None, None, None)
    account.close(one > 0, 2 * one.long(), one < 0, torch.tensor([0, 0, 20, 20, 80, 80]), 300)
    assert account.credit.tolist() == [0, 0, 20, 20, 50, 50]


def test_a_law_waits_for_a_state_that_its_trial_can_afford_to_clear(monkeypatch):
    appraise, far = _refit.appraise, torch.tensor([1e9, 1e9, 1, 1, 1, 1])

    def from_far(design, *others):
        found = appraise(design, *others)
        return found._replace(recovery=found.recovery * far[design.agents])

    earlier = made(AdaptiveLQR, CARTS)
    drive(CARTS, earlier, 200)
    controller = made(AdaptiveLQR, CARTS, prior=earlier.model)  # validated from the start
    monkeypatch.setattr(_refit, "appraise", from_far)
    x = drive(CARTS, controller, 100, seed=1)[:, -1]
    assert controller.on_K0.tolist() == [True] * 2 + [False] * 4
    assert list(controller.status().reason[:2]) == ["over_budget"] * 2
    monkeypatch.undo()
    drive(CARTS, controller, 100, x, seed=2)
    assert not controller.on_K0.any()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_fleet_that_is_sampled_fast_ends_near_its_optimum():
    fleet = resampled(fleets.pendulums(30, effects=()), 0.2)  # 500 Hz, for 12 s
    late = [paid(fleet, each, 6000)[1] for each in (made(AdaptiveLQR, fleet), fleet.lqg())]
    assert late[0] < 1.15 * late[1]


def test_a_model_excuses_the_effort_of_the_mean_input_and_not_of_its_swings():
    controller = made(AdaptiveLQR, CARTS)
    drive(CARTS, controller, 200)
    supervisor, account, everyone = controller._supervisor, controller._account, torch.ones(6) > 0
    supervisor._close(account, everyone, 200)
    rows = torch.zeros(6, 4, 5).double()
    rows[..., 2] = torch.tensor([3, -1, 3, -1])  # the input swings about 1
    account.charge(account.bill_block(rows), rows[..., 2:3].transpose(0, 1), None, None, None)
    supervisor.steady = supervisor.steady + 1e6
    supervisor._close(account, everyone, 200)
    claim = supervisor.predicted + 1.25 * 2 * CARTS.R[:, 0, 0]
    torch.testing.assert_close(account.rate, account.baseline.per_step(claim, 200))


def test_a_few_odd_steps_do_not_replace_a_long_record():
    baseline = made(AdaptiveLQR, CARTS)._account.baseline
    one = torch.ones(6).double()
    for now in (100, 200):
        baseline.measure(one > 0, 100 * one, 100 * one, 0 * one, 0 * one, now)
    for now in range(201, 221):
        baseline.measure(one > 0, 10 * one, one, 0 * one, 0 * one, now)
    # Twenty steps at ten times the cost, after two hundred: their plain mean is 1.8.
    assert baseline.rate.min() > 1.8 and baseline.rate.max() < 2.2
