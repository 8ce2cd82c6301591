"""Several families in one fleet."""

from pathlib import Path

import numpy as np
import pytest
import torch
from reference import families, family_systems

from torchfleet import AdaptiveLQR, LinearFleet, Transitions, fit, fleets, load, save, simulate
from torchfleet.control.learners._windowed import newest, whole
from torchfleet.model.bayes._learn import learn
from torchfleet.model.bayes._posterior import infer


@pytest.fixture(scope="module")
def model():
    return fit(families(3, 12))


def error(model, systems):
    return np.square(model.weights().detach().numpy() - systems).mean()


def test_each_is_fitted_as_if_it_were_alone(model):
    assert [part.agents for part in model._family.parts] == [12] * 3 and model.rank == 9
    alone = fit(families(3, 12)[:12])
    assert not alone._family.parts
    torch.testing.assert_close(model.weights()[:12], alone.weights(), atol=2e-3, rtol=0)


def test_new_agents_find_their_family_in_two_rows(model, tmp_path):
    save(model, tmp_path / "model.pt")
    new, systems = families(3, 10, steps=2, seed=5), family_systems(3, 10, seed=5)
    adapted = model.adapt(new)
    assert error(adapted, systems) < error(fit(families(3, 12), rank=9).adapt(new), systems) / 3
    assert load(tmp_path / "model.pt").adapt(new).weights().equal(adapted.weights())


def test_rows_at_rest_do_not_choose_the_quietest_family():
    data, systems = families(2, 12), torch.tensor(family_systems(2, 12))
    exact = torch.cat([data.x, data.u], 2) @ systems.mT
    loudness = torch.tensor([1, 0.05]).repeat_interleave(12)[:, None, None]
    model = fit(Transitions(data.x, data.u, exact + loudness * (data.x_next - exact)))
    assert len(model._family.parts) == 2
    idle = Transitions(0 * data.x[:1, :10], 0 * data.u[:1, :10], 0 * data.x[:1, :10])
    torch.testing.assert_close(model.adapt(idle).weights()[0], systems.mean(0), atol=0.05, rtol=0)
    unordered = model.adapt(idle.moments()).weights()[0]
    torch.testing.assert_close(unordered, systems[12:].mean(0), atol=0.05, rtol=0)


def test_an_agent_without_rows_may_be_of_any_family(model):
    posterior = infer(model._family, families(1, 1, steps=0).moments())
    spread = posterior.uncertainty(torch.eye(3).double()[None])[0].trace()
    missed = np.square(family_systems(3, 50, 7) - posterior.weights.numpy()).sum((1, 2)).mean()
    assert 0.7 < spread / missed < 1.4


def test_families_that_have_become_one_are_joined(model):
    assert not learn(families(1, 36).moments(), start=model._family)[0].parts


def test_they_survive_the_rows_of_a_window(model):
    shift, moments = torch.eye(5).double()[:1], families(3, 2, steps=2, seed=5).moments()
    again = newest(whole(model._family, shift, None, 1), 3)
    assert infer(again, moments).weights.equal(infer(model._family, moments).weights)


def test_a_model_of_format_2_opens():
    model = load(Path(__file__).parents[1] / "fixtures" / "v2" / "model_families.pt")
    new = families(2, 5, steps=2, seed=5)
    assert error(model.adapt(new), family_systems(2, 5, seed=5)) < 0.01


def test_a_controller_finds_them_saves_them_and_hands_them_on():
    parts = [fleets.random(12, seed) for seed in range(3)]
    A, B, K0 = (torch.cat([getattr(part, name) for part in parts]) for name in ("A", "B", "K0"))
    fleet = LinearFleet(A, B, torch.eye(4), torch.eye(2), 0.1, K0)

    def new(fleet, **options):
        return AdaptiveLQR(fleet.K0, fleet.Q, fleet.R, solver="doubling", **options)

    # Under the supervisor the first rows are quieter, and two of these families stay merged.
    first, second = new(fleet, guard=False), new(fleet, guard=False)
    simulate(fleet, first, 40)
    assert [part.agents for part in first.model._family.parts] == [12] * 3
    second.load_state_dict(first.state_dict())
    rows = Transitions(*torch.zeros(36, 6, 10).split([4, 2, 4], 2))
    for controller in (first, second):
        controller.observe(rows)
    assert first.K.equal(second.K)

    one = fleets.random(14, 1)[13]
    costs = [simulate(one, new(one, prior=p), 30).excess_cost[0, -1] for p in (first.model, None)]
    assert costs[0] < costs[1] / 2
