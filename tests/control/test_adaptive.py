"""The default controller, on fleets that are and are not as promised."""

import numpy as np
import pytest
import torch

from torchfleet import AdaptiveLQR, LinearFleet, SharedDynamics, fleets, lqr, lqr_cost, simulate
from torchfleet.control import DoublingSchedule, Estimate, Learner, Safeguard

CARTS = fleets.cartpole(30)


def play(fleet, steps=400, make=AdaptiveLQR, wrap=lambda c: c, **options):
    controller = make(fleet.K0, fleet.Q, fleet.R, solver="doubling", **options)
    return simulate(fleet, wrap(controller), steps).excess_cost[:, -1], controller


def like(fleet, **changes):
    given = {name: getattr(fleet, name) for name in ("A", "B", "Q", "R", "noise_std", "K0")}
    return LinearFleet(**given | changes)


def suboptimality(fleet, K, A=None, B=None):
    """(H,) the cost of K over the optimal cost."""
    problem = fleet.A if A is None else A, fleet.B if B is None else B, fleet.Q, fleet.R
    return lqr_cost(*problem, K, fleet.noise) / lqr_cost(*problem, lqr(*problem).K, fleet.noise)


@pytest.fixture(scope="module")
def plain():
    return play(CARTS)


@pytest.mark.parametrize("family", ["cartpole", "aircraft", "motors", "thermal", "random"])
def test_sharing_pays_and_the_gains_end_near_optimal(family):
    fleet = getattr(fleets, family)(30, seed=1)
    shared, controller = play(fleet)
    assert shared.mean() < 0.7 * play(fleet, make=AdaptiveLQR.independent)[0].mean()
    assert suboptimality(fleet, controller.K).mean() < 1.05


def test_the_rank_is_found(plain):
    assert plain[1].model.rank == 5
    assert play(CARTS, 30, rank=3)[1].model.rank == 3


def test_one_agent_is_as_if_independent():
    costs = [play(CARTS[0], 200, make)[0] for make in (AdaptiveLQR, AdaptiveLQR.independent)]
    torch.testing.assert_close(*costs)


def test_units_do_not_matter(plain):
    x, u = torch.tensor([1e3, 1e3, 57.3, 57.3], dtype=torch.float64), 1e-3
    A, B = x[:, None] * CARTS.A / x, x[:, None] * CARTS.B / u
    rescaled = LinearFleet(A, B, (x**-2).diag(), [[u**-2]], 0.1 * x, u * CARTS.K0 / x)
    torch.testing.assert_close(play(rescaled)[0], plain[0], rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    "changes",
    [
        {"noise_std": [0, 0.1, 0, 0.1]},
        {"noise_std": np.logspace(-2, 0, 30)[:, None] * np.ones(4)},
        {"noise_correlation": np.ones((4, 4))},
        {"x0": 300.0},
        {"K0": lqr(CARTS.A, CARTS.B, CARTS.Q, 1e8 * CARTS.R).K},
        {"R": [[1e-8]]},
        {"Q": np.diag([1.0, 0, 0, 0])},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_awkward_plants(changes):
    fleet = like(CARTS, **changes)
    cost, controller = play(fleet)

    class Idle:
        def act(self, x):
            return (fleet.K0 @ x[..., None])[..., 0]

        def observe(self, *row):
            pass

    assert suboptimality(fleet, controller.K).median() < 1.05
    assert (
        cost.mean()
        < (1 if "x0" in changes else 0.3) * simulate(fleet, Idle(), 400).excess_cost[:, -1].mean()
    )


def test_inputs_keep_to_their_limits():
    fleet = like(fleets.thermal(10), input_limits=(-0.05, 0.2), x0=3.0)
    controller = play(fleet, input_limits=(-0.05, 0.2))[1]
    x = torch.tensor([[900.0] * 4] * 5 + [[-900.0] * 4] * 5).double()
    u = controller.act(x)
    assert u.equal((controller.K @ x[..., None])[..., 0].clamp(-0.05, 0.2))
    assert (u.min(), u.max()) == (-0.05, 0.2)


def test_a_prior_helps_a_single_agent(plain):
    new = fleets.cartpole(10, seed=5)
    by_hand = SharedDynamics(4, 1, 5, 30)
    by_hand.load_state_dict(plain[1].model.state_dict())
    alone, primed, by_hand = (
        sum(play(new[h], 150, prior=prior)[0] for h in (5, 6, 7))
        for prior in (None, plain[1].model, by_hand)
    )
    assert primed < alone / 3 and by_hand < alone / 2


def test_a_wrong_prior_is_given_up(plain):
    fleet = fleets.random(20, state_dim=4, input_dim=1)
    controller = play(fleet, prior=plain[1].model)[1]
    assert controller.model.rank == 3 and suboptimality(fleet, controller.K).mean() < 1.05


def test_agents_of_another_family_do_no_harm(plain):
    others = fleets.unrelated(3)
    parts = {n: torch.cat([getattr(CARTS, n)[:27], getattr(others, n)]) for n in ("A", "B", "K0")}
    fleet = like(CARTS, **parts)
    cost, controller = play(fleet)
    assert cost[:27].mean() < 1.6 * plain[0][:27].mean()
    # A swing of K0's own can be charged to a trial, and that agent then waits for funds.
    assert controller.on_K0.sum() <= 1
    assert suboptimality(fleet, controller.K)[~controller.on_K0].max() < 1.25


@pytest.mark.parametrize("fault", ["stuck", "noisy", "huge"])
def test_a_broken_sensor_harms_no_one_else(plain, fault):
    source = torch.Generator().manual_seed(0)

    class Broken:
        """Agent 0 is driven by K0, and reports nonsense for one state."""

        def __init__(self, controller):
            self.controller = controller

        def sensed(self, x):
            noise = torch.randn((), generator=source).item()
            x = x.clone()
            x[0, 2] = {"stuck": 0.3, "noisy": x[0, 2] + 10 * noise, "huge": 1e30 * noise}[fault]
            return x

        def act(self, x):
            u = self.controller.act(self.sensed(x))
            u[0] = CARTS.K0[0] @ x[0]
            return u

        def observe(self, x, u, x_next):
            self.controller.observe(self.sensed(x), u, self.sensed(x_next))

    assert play(CARTS, wrap=Broken)[0][1:].mean() < 1.5 * plain[0][1:].mean()


def test_a_changed_agent_relearns():
    A, B = CARTS.A.clone(), CARTS.B.clone()
    B[:5] *= 1.8
    cost, controller = play(like(CARTS, changes={300: (A, B)}), 700)
    assert suboptimality(CARTS, controller.K, A, B).max() < 1.1
    assert cost[:5].mean() < 2000


def test_masked_rows_do_not_count():
    results = []
    for junk in (0.0, np.nan):
        controller = AdaptiveLQR(CARTS.K0, CARTS.Q, CARTS.R, solver="doubling")
        source, x = torch.Generator().manual_seed(0), CARTS.x0
        for _ in range(30):
            u, mask = controller.act(x), torch.rand(30, generator=source) > 0.3
            x_next = CARTS.step(x, u) + 0.1 * torch.randn(30, 4, generator=source)
            controller.observe(x, u, torch.where(mask[:, None], x_next, junk), mask)
            x = x_next
        results.append(controller.K)
    assert torch.equal(*results) and not torch.equal(results[0], CARTS.K0)


def test_a_plant_at_rest_without_noise_stays_on_K0():
    cost, controller = play(like(CARTS[:4], noise_std=0.0), 60)
    assert not cost.any() and controller.K.isfinite().all()


def test_bad_input_changes_nothing():
    controller = play(CARTS, 20)[1]
    before, x, u = controller.state_dict(), np.zeros((30, 4)), np.zeros((30, 1))
    bad = x.copy()
    bad[7] = np.nan
    for call, message in [
        (lambda: controller.act(bad), "x: .*agent 7"),
        (lambda: controller.act(x[:3]), r"x: expected shape \(30, 4\), found \(3, 4\)"),
        (lambda: controller.observe(x, u, bad), "x_next: .*agent 7"),
        (lambda: controller.observe(x, u, x, mask=[True]), "mask: expected shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    for part in ("policy", "safeguard"):
        torch.testing.assert_close(controller.state_dict()["parts"][part], before["parts"][part])
    assert controller.state_dict()["parts"]["loop"]["step"] == 20


def test_results_can_be_float32():
    controller = (
        AdaptiveLQR(CARTS.K0, CARTS.Q, CARTS.R, solver="doubling").to("cpu").to(torch.float32)
    )
    simulate(CARTS, controller, 10)
    results = controller.act(torch.zeros(30, 4)), controller.K, controller.model.phi
    assert {result.dtype for result in results} == {torch.float32}


def test_parts_of_one_s_own():
    class Oracle(Learner):
        def observe(self, data):
            pass

        def refit(self):
            return Estimate(torch.cat([CARTS.A, CARTS.B], 2))

    class EvenOnly(Safeguard):
        def admit(self, design):
            return design.agents % 2 == 0

    parts = {"learner": Oracle(), "schedule": DoublingSchedule(5, [0]), "safeguard": EvenOnly()}
    K = play(CARTS, 5, **parts)[1].K
    torch.testing.assert_close(K[::2], lqr(CARTS.A, CARTS.B, CARTS.Q, CARTS.R).K[::2])
    assert torch.equal(K[1::2], CARTS.K0[1::2])
    assert not play(CARTS, 20, learner=Oracle())[1].on_K0.any()


def test_an_agent_that_sends_no_rows_stays_on_K0():
    fleet, noise = CARTS[:10], np.random.default_rng(0).normal(0, 0.1, (60, 10, 4))
    controller, x = AdaptiveLQR(fleet.K0, fleet.Q, fleet.R, solver="doubling"), np.zeros((10, 4))
    for w in noise:
        u = controller.act(x).numpy()
        x, before = fleet.step(x, u).numpy() + w, x
        controller.observe(before, u, x, mask=np.arange(10) > 0)
        assert controller.on_K0[0]
    assert not controller.on_K0[1:].all()


def test_loading_a_state_never_lifts_the_input_limits():
    problem = CARTS.K0, CARTS.Q, CARTS.R
    limited = AdaptiveLQR(*problem, input_limits=0.5)
    limited.load_state_dict(limited.state_dict())
    with pytest.raises(ValueError, match="input_limits"):
        limited.load_state_dict(AdaptiveLQR(*problem).state_dict())
    assert limited.act(torch.ones(30, 4)).abs().max() == 0.5
