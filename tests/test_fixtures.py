"""Files that a released version wrote. They are never written again."""

import json
import runpy
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import low_rank

from torchfleet import AdaptiveLQR, fleets, load, simulate
from torchfleet.cli import main
from torchfleet.control import _adaptive
from torchfleet.control._thresholds import Thresholds

V1 = Path(__file__).parent / "fixtures" / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())


@pytest.mark.parametrize("name", ["linear", "polynomial", "fourier", "mlp"])
def test_a_model_opens_with_its_spread(name):
    model = load(V1 / f"model_{name}.pt")
    prediction = model(torch.ones(4, 2), torch.ones(4, 1)).detach()
    np.testing.assert_allclose(prediction, EXPECTED[f"model_{name}"], rtol=1e-9)
    # With no rows, least squares would give zero heads: these come from the stored spread.
    assert model.adapt(low_rank(1, 0, 2, 1)[0]).theta.any()


@pytest.mark.parametrize("name", ["default", "independent", "paper"])
def test_a_controller_opens_and_goes_on(name):
    fleet = fleets.random(3, state_dim=2, input_dim=1)
    problem = fleet.K0, fleet.Q, fleet.R
    controller = {
        "default": AdaptiveLQR(*problem),
        "independent": AdaptiveLQR.independent(*problem),
        "paper": AdaptiveLQR.paper(*problem, 2, 100, dfw_steps=2),
    }[name]
    controller.load_state_dict(torch.load(V1 / f"controller_{name}.pt", weights_only=True))
    assert controller.K.tolist() == EXPECTED[f"controller_{name}"]
    before = controller.model.weights()
    simulate(fleet, controller, 25, seed=1)
    assert not torch.equal(controller.model.weights(), before)


def opened(path):
    fleet = fleets.random(3, state_dim=2, input_dim=1)
    controller = AdaptiveLQR(fleet.K0, fleet.Q, fleet.R)
    controller.load_state_dict(torch.load(path, weights_only=True))
    return controller


def test_a_raised_alarm_threshold_stays_where_version_1_had_it():
    gate, rows = opened(V1 / "controller_alarmed.pt").safeguard, torch.zeros(3, 2, 5).double()
    rows[0, :, 3] = torch.tensor([1000, 1123])  # version 1 let the first pass, but not the second
    assert gate.watch(rows).tolist() == [[False, True], [False, False], [False, False]]


def test_a_controller_of_version_2_goes_on_within_a_glitch():
    controller, zeros = opened(V1.with_name("v2") / "controller_default.pt"), torch.zeros(3, 2)
    assert controller.safeguard.discarded.tolist() == [1, 0, 0]
    controller.observe(zeros, controller.act(zeros), zeros)
    assert controller.safeguard.discarded.tolist() == [2, 0, 0]


@pytest.mark.parametrize("name", ["lqg", "mpc"])
def test_a_controller_of_version_3_acts_as_it_would_have(name):
    folder = V1.with_name("v3")
    script = runpy.run_path(str(folder / "write.py"))
    saved = torch.load(folder / f"controller_{name}.pt", weights_only=True)
    controller = script["MAKERS"][name]()
    controller.load_state_dict(saved["state"])
    torch.testing.assert_close(controller.act(script["X"], [0.5, 0.0]), saved["u"])
    assert not controller.on_K0.all()


def test_an_interrupted_run_resumes(tmp_path):
    folder = shutil.copytree(V1 / "run", tmp_path / "run")
    assert main(["train", "--resume", str(folder)]) == 0
    result = json.loads((folder / "summary.json").read_text())["controllers"]["default"]
    assert result["curves"]["regret/mean"][: len(EXPECTED["run"])] == EXPECTED["run"]
    assert result["times"][-1] == 20


def test_a_controller_of_version_4_acts_as_it_would_have():
    folder = V1.with_name("v4")
    script, saved = runpy.run_path(str(folder / "write.py")), torch.load(folder / "controller.pt")
    controller = script["make"]()
    controller.load_state_dict(saved["state"])
    torch.testing.assert_close(controller.act(script["X"], [0.5, 0.0]), saved["u"])
    assert not controller.on_K0.all()


@pytest.mark.parametrize("version", ["v5", "v6", "v7"])
def test_a_controller_with_declarations_acts_as_it_would_have(version, monkeypatch):
    if version < "v7":  # whose trust region did not close with the stake
        monkeypatch.setattr(_adaptive, "Thresholds", partial(Thresholds, least_cushion=1))
    folder = V1.with_name(version)
    script, saved = runpy.run_path(str(folder / "write.py")), torch.load(folder / "controller.pt")
    controller = script["make"]()
    controller.load_state_dict(saved["state"])
    torch.testing.assert_close(controller.act(*script["STEP"]), saved["u"])
    assert not controller.on_K0.all()


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_a_controller_of_a_release_goes_on_as_well_as_it_did_there(version):
    fleet = fleets.cartpole(6)
    saved = torch.load(V1.with_name(version) / "controller_cartpoles.pt")
    controller = AdaptiveLQR(fleet.K0, fleet.Q, fleet.R)
    controller.load_state_dict(saved["state"])
    assert (
        simulate(fleet, controller, 200, seed=1).excess_cost[:, -1].mean() < 1.1 * saved["excess"]
    )
    simulate(fleet, controller, 1000, seed=2)
    assert not controller.on_K0.any() and not controller.guard.doubted.any()


def test_an_older_state_with_another_first_epoch_is_refused():
    fleet = fleets.random(3, state_dim=2, input_dim=1)
    controller = AdaptiveLQR.paper(fleet.K0, fleet.Q, fleet.R, 2, 100, dfw_steps=2, first_epoch=7)
    with pytest.raises(ValueError, match="first_epoch 7, found 30"):
        controller.load_state_dict(torch.load(V1 / "controller_paper.pt"))


def test_a_model_of_version_3_remembers_its_form_and_adapts():
    model, u = load(V1.with_name("v3") / "model_runs.pt"), torch.eye(5)[None, :, 1:2]
    new = model.adapt(low_rank(1, 0, 1, 1, rank=1)[0])
    run = new.simulate([[[0], [0.5]]], u).detach().flatten()
    np.testing.assert_allclose(run, [0, 0.5, 0.4, 1.32, 1.056], atol=1e-4)
