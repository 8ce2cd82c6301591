"""What is made under `torch.inference_mode` goes on working outside it."""

import torch
from reference import low_rank

from torchfleet import AdaptiveLQR, SharedDynamics, fleets, simulate

DATA = low_rank()[0]


def model():
    return SharedDynamics(DATA.state_dim, DATA.input_dim, 2, len(DATA))


def test_moments_that_were_first_used_there_give_second_derivatives():
    single, moments = model().float(), DATA.moments()
    with torch.inference_mode():
        single.loss(moments)
    (slope,) = torch.autograd.grad(single.loss(moments), single.phi, create_graph=True)
    assert torch.autograd.grad(slope.sum(), single.phi)[0].any()


def test_an_adapted_model_can_be_trained():
    with torch.inference_mode():
        adapted = model().adapt(DATA)
    adapted.fit_heads(DATA)
    adapted.loss(DATA).backward()
    assert adapted.phi.grad.any()


def test_a_controller_can_be_built_or_loaded_there():
    fleet = fleets.motors(3)
    usual, loaded = (AdaptiveLQR(fleet.K0, fleet.Q, fleet.R) for _ in range(2))
    with torch.inference_mode():
        built = AdaptiveLQR(fleet.K0, fleet.Q, fleet.R)
        loaded.load_state_dict(usual.state_dict())
    first, *others = (simulate(fleet, each, 15).cost for each in (usual, built, loaded))
    assert all(torch.equal(first, other) for other in others)
