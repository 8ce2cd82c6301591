"""`torchfleet bench --population`."""

import json
from pathlib import Path

import numpy as np
import pytest

from torchfleet.cli import main
from torchfleet.studies import bench
from torchfleet.studies.population._actuator import Actuator, Drive
from torchfleet.studies.population._case import draw_case
from torchfleet.studies.population._study import describe


class Backup:
    """K0, through the interface of a controller."""

    def __init__(self, problem, seed):
        self.K0, self.angles, self.u = problem.K0, problem.declared.get("angles", []), 0

    def act(self, x, reference=0, mask=True):
        error = x - (reference[:, 0] if np.ndim(reference) == 3 else reference)
        error[:, self.angles] = (error[:, self.angles] + np.pi) % (2 * np.pi) - np.pi
        u = self.K0(error) if callable(self.K0) else (self.K0 @ error[..., None])[..., 0]
        return np.where(np.reshape(mask, (-1, 1)), u, self.u)

    def observe(self, x, u, x_next, mask=None):
        self.u = u


def broken(problem, seed):
    raise RuntimeError("no such luck")


def test_K0_scores_one_and_a_controller_that_raises_is_named(tmp_path):
    run = bench([Backup, broken], population=6, steps=60, logdir=tmp_path)
    totals = run.summary["controllers"]
    assert totals["Backup"]["worst"] == pytest.approx(1) == totals["Backup"]["worst_peak"]
    assert totals["broken"]["within"] == 0 and "RuntimeError: no such luck" in run.text
    assert (run.folder / "population.png").exists()


def test_a_case_is_replayed_from_its_seed(tmp_path, capsys):
    whole = bench(["default"], population=2, seed=4, steps=60, logdir=tmp_path / "whole")
    flags = ["--population", "1", "--seed", "5", "--steps", "60", "--jobs", "1"]
    assert main(["bench", *flags, "--logdir", str(tmp_path / "one")]) == 0
    one = json.loads(next((tmp_path / "one").glob("*/summary.json")).read_text())
    assert list(one["controllers"]) == ["default", "lqg", "mpc"]
    assert (
        one["cases"][0]["controllers"]["default"]
        == whole.summary["cases"][1]["controllers"]["default"]
    )
    assert "lqg, seed 5: pays up to" in capsys.readouterr().out


def test_the_cases_differ_and_K0_holds_each():
    cases = [draw_case(seed, 100) for seed in range(12)]
    assert all(abs(case.play().errors).max() < 8 for case in cases)
    assert len({trait for case in cases for trait in case.traits}) > 20
    assert {"move cost", "angle", "forecast", "lost readings"} <= {
        trait for case in cases for trait in case.traits
    }
    assert {callable(case.problem().K0) for case in cases} == {True, False}


@pytest.mark.parametrize(
    ("fault", "forces"),
    [
        ({"rate": 0.5}, [0.2, 0.7, 0.8, 0.3]),
        ({"stiction": 0.3}, [0, 1, 1, -1]),
        ({"dead_band": 0.3}, [0, 0.7, 0.5, -0.7]),
        ({"backlash": 0.3}, [0, 0.7, 0.7, -0.7]),
        ({"switched": True, "limit": 2}, [2, 2, 2, -2]),
        ({"dead": (1, 3)}, [0.2, 0, 0, -1]),
        ({"delay": 1}, [0, 0.2, 1, 0.8]),
    ],
)
def test_an_actuator_s_faults(fault, forces):
    drive = Drive(Actuator(**fault), (1, 1))
    found = [drive.step(np.array([[u]]), t)[1].item() for t, u in enumerate([0.2, 1, 0.8, -1])]
    assert found == pytest.approx(forces)


@pytest.mark.parametrize(
    "options",
    [{"population": 0}, {"fleets": ["thermal"]}, {"controllers": ["oracle"]}, {"steps": 10**6}],
)
def test_bad_input_is_refused_before_a_folder_is_made(options, tmp_path):
    with pytest.raises(ValueError, match="^--"):
        bench(**{"population": 2} | options, logdir=tmp_path)
    assert not any(tmp_path.iterdir())


def test_a_summary_of_version_1_is_still_described():
    path = Path(__file__).parents[1] / "fixtures" / "v4" / "population_summary.json"
    assert "default, seed 3: pays up to" in describe(json.loads(path.read_text()))
