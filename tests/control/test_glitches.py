"""Wild samples are not learned from, but kicks and changes are."""

import numpy as np
import pytest
import torch
from reference import Recorder

from torchfleet import AdaptiveLQR, LinearFleet, fleets, simulate
from torchfleet.control import StabilityGate
from torchfleet.features import Polynomial

FLEET = fleets.thermal(6)


def controller(fleet=FLEET, features=None, **options):
    gate = StabilityGate(**options)
    return AdaptiveLQR(
        fleet.K0, fleet.Q, fleet.R, None, features, solver="doubling", safeguard=gate
    )


def drive(controller, steps=range(70), glitches=(), kicks=(), size=10, masked=()):
    """Agent 0 reports `size` at the steps `glitches`, and is pushed by it at the steps `kicks`."""
    x = FLEET.x0

    def reported(x, step):
        x = x.clone()
        x[0, 0] = size if step in glitches else x[0, 0]
        return x

    for t in steps:
        u = controller.act(x)
        noise = torch.from_numpy(np.random.default_rng(t).normal(size=x.shape))
        x_next = FLEET.step(x, u) + FLEET.noise_std * noise
        x_next[0, 0] += size * (t in kicks)
        mask = [t not in masked, *[True] * 5]
        controller.observe(reported(x, t), u, reported(x_next, t + 1), mask)
        x = x_next
    return controller


def error(controller):
    """How far agent 0's model is from the truth."""
    return (controller.model.weights()[0] - torch.cat([FLEET.A, FLEET.B], 2)[0]).norm().item()


@pytest.fixture(scope="module")
def clean():
    return drive(controller(), range(120))


@pytest.mark.parametrize("size", [1e3, 1e12])
def test_a_glitch_is_not_learned_from(clean, size):
    guarded, naive = (
        drive(controller(glitch_rows=n), range(120), [100], size=size) for n in (8, 0)
    )
    assert not clean.safeguard.discarded.any() and not naive.safeguard.discarded.any()
    assert guarded.safeguard.discarded.tolist() == [3, 0, 0, 0, 0, 0]  # out, back, and one more
    assert error(guarded) < 1.2 * error(clean)
    usual, calm = (each.act(0 * FLEET.x0)[0].norm() for each in (clean, guarded))
    assert 0.8 * usual < calm < 1.2 * usual  # at rest, the input is all exploration
    assert error(naive) > 2 * error(clean) and not guarded.guard.doubted.any()


def test_glitches_are_never_believed_but_kicks_soon_are():
    times = range(50, 150, 10)
    assert drive(controller(), range(150), times).safeguard.discarded[0] >= 2 * len(times)
    early, late = (drive(controller(), range(end), kicks=times).safeguard for end in (89, 150))
    assert 0 < early.discarded[0] == late.discarded[0]  # the fourth kick is the last to be doubted


def test_a_sensor_that_sticks_for_a_few_samples_is_not_learned_from(clean):
    assert error(drive(controller(), range(120), [100, 101, 102], size=100)) < 1.2 * error(clean)


def test_a_glitch_is_no_kick_where_the_model_cannot_extrapolate():
    guarded = drive(controller(features=Polynomial(2)), range(105), [100], size=100)
    assert guarded.safeguard.discarded[0] >= 2 and guarded.safeguard.leniency[0] == 1


def test_masked_rows_do_not_restart_a_run_of_wild_ones():
    kicked = drive(controller(), range(75), kicks=range(50, 75), size=1e4, masked=range(53, 75, 4))
    assert kicked.safeguard.discarded[0] == 8


def test_a_masked_glitch_costs_no_other_row():
    assert not drive(controller(), glitches=[50], masked=[49, 50]).safeguard.discarded.any()


def test_a_state_saved_within_a_glitch_goes_on_exactly():
    first, second = drive(controller(), range(50), [50]), controller()
    second.load_state_dict(first.state_dict())
    for each in (first, second):
        drive(each, range(50, 70), [50])
    assert torch.equal(first.K, second.K) and second.safeguard.discarded[0] == 3


def test_a_change_is_believed_after_a_run_of_wild_rows_in_blocks_as_in_steps():
    noise = FLEET.noise_std * torch.tensor([1, 1e-3, 1e-3, 1e-3])  # so that the change is wild
    changes = {100: (FLEET.A, 2 * FLEET.B)}
    fleet = LinearFleet(FLEET.A, FLEET.B, FLEET.Q, FLEET.R, noise, FLEET.K0, changes=changes)
    blocks, steps = controller(fleet, glitch_rows=5), controller(fleet, glitch_rows=5)
    costs = [simulate(fleet, each, 300).cost for each in (blocks, Recorder(steps))]
    torch.testing.assert_close(*costs, rtol=1e-3, atol=0)
    assert blocks.safeguard.discarded.tolist() == steps.safeguard.discarded.tolist()
    # An agent that is on K0 just then gives no input, and so meets no wild row.
    assert blocks.safeguard.discarded.count_nonzero() >= 5
    assert blocks.safeguard.discarded.max() <= 15
    # The loud state's row of B is barely known after 200 steps, changed or not.
    learned = blocks.model.weights().detach()[:, 1:, 4:]
    torch.testing.assert_close(learned, 2 * FLEET.B[:, 1:], rtol=0, atol=0.012 * FLEET.B.max())
