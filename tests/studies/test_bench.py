"""`bench`, mostly with fixed gains: they cost little time."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from plants import Fixed
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchfleet import AdaptiveLQG, AdaptiveLQR, fleets, simulate
from torchfleet.cli import main
from torchfleet.control import OptimisticLaw
from torchfleet.studies import bench
from torchfleet.studies.comparison._controllers import maker
from torchfleet.studies.comparison._report import describe

FIXTURE = Path(__file__).parents[1] / "fixtures" / "v1" / "bench" / "summary.json"
OWN = """
import torch

class Noisy:
    def __init__(self, fleet, seed):
        self.K = fleet.K0
    def act(self, x):
        return (self.K @ x[..., None])[..., 0] + torch.randn(self.K.shape[:2])
    def observe(self, x, u, x_next):
        pass
"""


def optimal(fleet, seed):
    return fleet.lqg()


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])


def test_the_figures_are_those_of_plain_runs_on_paired_seeds():
    def bold(fleet, seed):
        return Fixed(3 * fleet.K0)

    outcome = bench(["K0", bold], "laplacian", agents=3, steps=30, seeds=4, seed=5)
    fleet, rows = fleets.laplacian(3), outcome.summary["fleets"][0]["controllers"]
    first, second = (
        np.array([simulate(fleet, Fixed(K), 30, seed).excess_cost[:, -1] for seed in range(5, 9)])
        for K in (fleet.K0, 3 * fleet.K0)
    )
    logs = np.log(second.mean(1) / first.mean(1))
    wanted = np.exp([logs.mean(), *stats.ttest_1samp(logs, 0).confidence_interval(0.95)])
    np.testing.assert_allclose(list(rows["bold"]["ratio"].values()), wanted)
    assert rows["K0"]["cost"]["value"] == pytest.approx(stats.gmean(first.mean(1)))
    assert rows["bold"]["worst"] == pytest.approx(second.max())
    assert rows["bold"]["verdict"] == "better" and f"{wanted[0]:.3g} [" in str(outcome)

    events = EventAccumulator(str(outcome.folder / "laplacian-3" / "bold")).Reload()
    last = events.Scalars("excess_cost/mean")[-1]
    assert (last.step, last.value) == (30, pytest.approx(np.median(second.mean(1))))
    assert json.loads((outcome.folder / "summary.json").read_text()) == outcome.summary
    assert (outcome.folder / "bench.png").stat().st_size > 10_000


def test_failures_are_results_and_spoil_no_other_run():
    def vandal(fleet, seed):
        fleet.noise_std.zero_()
        return Fixed(fleet.K0)

    controllers = {
        "K0": "K0",
        "../$\\bad$": lambda fleet, seed: Fixed(fleet.K0 + 1e40),
        "flaky": lambda fleet, seed: Fixed(fleet.K0 * (1 / seed)),
        "quits": lambda fleet, seed: sys.exit(1),
        "nothing": lambda fleet, seed: None,
        "vandal": vandal,
        "optimal": optimal,
    }
    outcome = bench(controllers, {"mine": fleets.laplacian(2)}, steps=12, seeds=2)
    rows = outcome.summary["fleets"][0]["controllers"]
    assert [row["verdict"] for row in rows.values()][:6] == [None, *["failed"] * 4, "same"]
    assert rows["optimal"]["verdict"] == "better"
    assert "diverged" in rows["../$\\bad$"]["failures"][0]
    assert rows["flaky"]["ratio"] == {"value": 1, "low": None, "high": None}
    assert "flaky failed on 1 of 2 seeds, which its figures leave out" in str(outcome)
    assert [path.name for path in Path("logs").iterdir()] == [outcome.folder.name]


def test_the_command_takes_files_and_modules_and_workers_change_nothing(capsys):
    Path("own_controller.py").write_text(OWN)
    np.savez("plant.npz", A=np.full((3, 1, 1), 0.5), B=np.ones((3, 1, 1)))
    names = ["K0", "own_controller.py:Noisy", "own_controller:Noisy"]
    flags = "--fleets plant.npz --agents 1 2 --steps 5 --seeds 2 --jobs 2".split()  # noqa: SIM905
    assert main(["bench", "--controllers", *names, *flags]) == 0
    assert "plant.npz, 2 agents" in capsys.readouterr().out
    stored = json.loads(next(Path("logs").glob("*/summary.json")).read_text())["fleets"][1]
    here = bench(names[1], "plant.npz", agents=2, steps=5, seeds=2).summary["fleets"][0]
    for name in names[1:]:
        assert stored["controllers"][name]["costs"] == here["controllers"][names[1]]["costs"]


def test_names_stand_for_their_parts():
    fleet = fleets.thermal(2)
    built = maker("optimism-lqg-alone=2", 10)(fleet, 3)
    assert type(built) is AdaptiveLQG and type(built.law) is OptimisticLaw
    assert (built.law.radius, built.schedule.scale, built.setup.seed) == (2, 0, 3)
    assert built.guard is None and not built.learner.shares
    plain = AdaptiveLQR(fleet.K0, fleet.Q, fleet.R)
    named, plain = maker("default", 10)(fleet, 0).state_dict(), plain.state_dict()
    assert all(named[key] == plain[key] for key in ("settings", "loop", "thresholds", "features"))


def test_every_kind_of_fleet_runs_and_a_nonlinear_one_is_judged_by_its_cost():
    names = ["default", "lqg", "ce", "thompson", "oracle", "paper"]
    outcome = bench(names, ["thermal", "heaters", "drones"], agents=2, steps=3, seeds=1)
    cases = outcome.summary["fleets"]
    assert [case["measure"] for case in cases] == ["excess_cost/mean"] * 2 + ["cost/mean"]
    failed = [[n for n, row in case["controllers"].items() if not row["cost"]] for case in cases]
    assert failed == [[], ["oracle", "paper"], ["oracle", "paper"]]


def test_an_interrupt_keeps_the_whole_seeds():
    def impatient(fleet, seed):
        if seed == 2:
            raise KeyboardInterrupt
        return Fixed(fleet.K0)

    with pytest.raises(KeyboardInterrupt, match="2 of 10 seeds are in"):
        bench(["K0", impatient], "thermal", agents=1, steps=2)
    assert json.loads(next(Path("logs").glob("*/summary.json")).read_text())["seeds"] == [0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controllers": ["defualt"]}, "expected module:name, file.py:name or one of"),
        ({"controllers": ["ce=-1"]}, "expected a number of at least 0 after ="),
        ({"controllers": ["absent.py:make"]}, "FileNotFoundError"),
        ({"controllers": ["math:pi"]}, "expected a function of"),
        ({"controllers": ["ce", "ce"]}, "expected distinct names"),
        ({"controllers": [Fixed(torch.zeros(1))]}, "expected a function of"),
        ({"controllers": []}, "how many"),
        ({"controllers": [lambda fleet, seed: None], "jobs": 2}, "jobs: expected 1"),
        ({"fleets": ["carpole"]}, "expected a .npz or .mat file or one of"),
        ({"fleets": [lambda agents, seed: None]}, "to give a fleet of 20 agents"),
        ({"fleets": fleets.thermal(2), "agents": 3}, "from 1 to 2"),
        ({"seeds": 10**9}, "--seeds"),
        ({"steps": 0}, "--steps"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(options, message):
    with pytest.raises(ValueError, match=message):
        bench(**{"fleets": "thermal"} | options)
    assert not Path("logs").exists()


def test_a_summary_of_version_1_still_reads_and_keeps_its_keys():
    old = json.loads(FIXTURE.read_text())
    assert "oracle failed on 2 of 2 seeds" in describe(old)
    new = bench("K0", "heaters", agents=2, steps=3, seeds=2).summary
    for path in ((), ("fleets", 0), ("fleets", 0, "controllers", "K0")):
        before, after = old, new
        for key in path:
            before, after = before[key], after[key]
        assert before.keys() <= after.keys()
