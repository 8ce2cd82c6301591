import copy
import io

import numpy as np
import pytest
import torch

from torchfleet import AdaptiveLQR, fleets, simulate
from torchfleet.features import Polynomial

FLEET = fleets.random(4, state_dim=2, input_dim=1)
PROBLEM = FLEET.K0, FLEET.Q, FLEET.R
MAKERS = {
    "default": lambda seed: AdaptiveLQR(*PROBLEM, seed=seed, input_limits=5),
    "features": lambda seed: AdaptiveLQR(*PROBLEM, features=Polynomial(2), seed=seed),
    "independent": lambda seed: AdaptiveLQR.independent(*PROBLEM, seed=seed),
    "paper": lambda seed: AdaptiveLQR.paper(*PROBLEM, np.int64(3), 99, seed=seed, dfw_steps=3),
}


def drive(controller, steps):
    x, source = FLEET.x0, torch.Generator().manual_seed(steps)
    for _ in range(steps):
        u = controller.act(x)
        x_next = FLEET.step(x, u) + 0.1 * torch.randn(x.shape, generator=source)
        controller.observe(x, u, x_next, [True, True, True, bool(u[3] > 0)])
        x = x_next
    return x


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("steps", [2, 43])
def test_a_saved_controller_goes_on_exactly(kind, steps):
    first, second, file = MAKERS[kind](1), MAKERS[kind](2), io.BytesIO()
    drive(first, steps)
    state, twin = first.state_dict(), copy.deepcopy(first)
    expected = drive(first, 25)
    torch.save(state, file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(drive(second, 25), expected) and torch.equal(drive(twin, 25), expected)


def test_another_controller_s_state_is_refused_and_changes_nothing():
    controller = MAKERS["default"](0)
    simulate(FLEET, controller, 20)
    K, state = controller.K, MAKERS["default"](0).state_dict()
    del state["parts"]["safeguard"]
    others = [MAKERS[kind](0).state_dict() for kind in ("features", "independent", "paper")]
    fewer = AdaptiveLQR(*(m[:2] for m in PROBLEM)).state_dict()
    for bad in (*others, fewer, state, {}, controller.state_dict() | {"version": 8}):
        with pytest.raises(ValueError, match="^state: expected"):
            controller.load_state_dict(bad)
    assert torch.equal(controller.K, K)
