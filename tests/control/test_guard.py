"""Plants that break the model's form: the cost stays near K0's, and the user is told."""

import warnings

import pytest
import torch
from plants import Fixed, carts, drive, late, made

from torchfleet import AdaptiveLQR, LinearFleet, Transitions, fleets, simulate


@pytest.mark.parametrize(("delay", "most", "worst"), [(2, 1.2, 1.5), (3, 1.2, 1.5)])
def test_a_delay_costs_little_more_than_K0_and_is_named_once(delay, most, worst):
    fleet = late(delay, agents=10)
    controller = made(AdaptiveLQR, fleet)
    with pytest.warns(RuntimeWarning, match="form is wrong for agent.*AdaptiveLQG") as caught:
        paid = simulate(fleet, controller, 2000).cost[:, -1]
    timid = simulate(fleet, Fixed(fleet.K0), 2000).cost[:, -1]
    assert sum("form is wrong" in str(each.message) for each in caught) == 1
    assert controller.guard.refuted.any()
    assert paid.sum() < most * timid.sum() and (paid < worst * timid).all()


def test_an_ideal_plant_sets_off_no_warning_and_leaves_K0():
    controller = made(AdaptiveLQR, carts())
    with warnings.catch_warnings(action="error"):
        simulate(carts(), controller, 1000)
    assert not controller.guard.doubted.any() and not controller.on_K0.any()


@pytest.mark.parametrize("whole", [False, True], ids=["steps", "transitions"])
def test_rows_of_another_controller_are_learned_from_and_park_no_one(whole):
    fleet, source = fleets.large_transient(1), torch.Generator().manual_seed(0)
    controller, x, rows = made(AdaptiveLQR, fleet), fleet.x0, []
    for _ in range(250):
        u = Fixed(fleet.K0).act(x) + 2 * torch.randn(1, 3, generator=source)
        rows.append((x, u, x := fleet.step(x, u) + torch.randn(1, 3, generator=source)))
    if whole:
        controller.observe(Transitions(*(torch.stack(c, 1) for c in zip(*rows, strict=True))))
    for row in [] if whole else rows:
        controller.observe(*row)
    assert not controller.on_K0.any()
    assert simulate(fleet, controller, 200).excess_cost[0, -1] < 300


def test_a_state_that_runs_away_under_limits_is_warned_of():
    fleet = LinearFleet([[[1.5]]], [[[1.0]]], [[1.0]], [[1.0]], 0.1, [[[-1.0]]], x0=[5.0])
    with pytest.warns(RuntimeWarning) as caught:
        drive(fleet, made(AdaptiveLQR, fleet, input_limits=0.1), 120)
    assert any("running away" in str(warning.message) for warning in caught)


def test_a_first_model_of_a_few_rounded_rows_cannot_shake_the_plant():
    fleet = fleets.joints(25)
    paid, timid = (
        simulate(fleet, c, 12).cost[:, -1] for c in (made(AdaptiveLQR, fleet), Fixed(fleet.K0))
    )
    assert paid.sum() < 30 * timid.sum()
