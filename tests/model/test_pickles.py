"""Objects that a release pickled whole, under the module names that it had."""

import importlib
from pathlib import Path

import pytest
import torch

import torchfleet as tf
from torchfleet import control
from torchfleet._base._moved import MOVED

FOLDER = Path(__file__).parents[1] / "fixtures" / "pickled"
EXPECTED = torch.load(FOLDER / "expected.pt")


def opened(name):
    return torch.load(FOLDER / f"{name}.pt", weights_only=False)


@pytest.mark.parametrize("name", ["fresh", "trained", "fourier", "fitted", "polynomial", "mlp"])
def test_a_model_predicts_adapts_trains_and_saves(name, tmp_path):
    model, data = opened(name), opened("others")["data"]
    assert vars(model).keys() == vars(tf.SharedDynamics(2, 1, 2, 4, model.features)).keys()
    tf.save(model, tmp_path / "model.pt")
    for each in (model, tf.load(tmp_path / "model.pt")):
        found = [each.weights(), each.adapt(data[:2, :3]).weights()]
        torch.testing.assert_close(found, EXPECTED[name])
    optimizer, before = tf.DFW(model, 0.5, "fleet"), model.loss(data)
    before.backward()
    optimizer.step()
    assert model.loss(data) < before


def test_an_optimizer_takes_the_step_that_it_would_have():
    saved = opened("others")
    saved["model"].fit_heads(saved["moments"])
    saved["optimizer"].zero_grad()
    saved["model"].loss(saved["moments"]).backward()
    saved["optimizer"].step()
    torch.testing.assert_close(saved["model"].phi, EXPECTED["next phi"], atol=1e-12, rtol=0)


def test_data_fleets_and_results_open():
    saved = opened("others")
    assert str(saved["logged"][0].report).startswith("log.csv: 11 transitions from 12 rows")
    torch.testing.assert_close(saved["data"].moments().gram, saved["moments"].gram)
    fleet = saved["fleet"]
    solution = tf.lqr(fleet.A, fleet.B, fleet.Q, fleet.R)
    assert type(saved["solution"]) is type(solution)
    torch.testing.assert_close(saved["solution"], solution)
    assert str(saved["diagnosis"]) == EXPECTED["diagnosis"]
    run = tf.simulate(fleet[:2], tf.AdaptiveLQR(fleet.K0[:2], fleet.Q[:2], fleet.R[:2]), 5)
    assert type(saved["run"]) is type(run)
    torch.testing.assert_close(saved["run"].cost[:2, 0], run.cost[:, 0])


@pytest.mark.parametrize("name", ["default", "features", "paper"])
def test_a_controller_acts_as_it_would_have_and_learns_on(name):
    controller, expected = opened("controllers")[name]
    torch.testing.assert_close(controller.act(torch.ones(3, 2)), expected)
    before = controller.model.weights()
    tf.simulate(tf.fleets.random(3, state_dim=2, input_dim=1), controller, 60, seed=1)
    assert not torch.equal(controller.model.weights(), before)


@pytest.mark.parametrize("name", ["default", "lqg", "mpc", "none"])
def test_a_controller_of_the_second_release_does_too(name):
    controller, expected = opened("controllers_v3")[name]
    x, fleet = torch.full((3, 2), 0.1), tf.fleets.random(3, state_dim=2, input_dim=1)
    controller.observe(x, expected, fleet.step(x.double(), expected))
    controller, _ = opened("controllers_v3")[name]
    # It was pickled after that act, which moved the sampled plans on.
    slack = 0.02 if name == "mpc" else 1e-9
    torch.testing.assert_close(controller.act(x, [0.5, 0.0]), expected, atol=slack, rtol=0)
    before = controller.model.weights()
    tf.simulate(fleet, controller, 40, seed=1, reference=[0.5, 0.0])
    assert not torch.equal(controller.model.weights(), before) and not controller.on_K0.all()


def test_the_public_parts_are_found_under_their_old_names():
    for module, names in {
        "_bayesian": "BayesianLearner",
        "_exploration": "BalancedSchedule",
        "_gate": "StabilityGate",
        "_paper": "PaperLearner DoublingSchedule Abort",
        "_parts": "Setup Estimate Design Learner Schedule Safeguard",
    }.items():
        old = importlib.import_module(f"torchfleet.control.{module}")
        assert all(getattr(old, name) is getattr(control, name) for name in names.split())


def test_every_entry_of_the_table_leads_somewhere_and_nothing_else_does():
    for name in MOVED:
        assert not hasattr(importlib.import_module(f"torchfleet.{name}"), "__file__")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("torchfleet.model._hooks")
