"""`torchfleet fit` from the command line to its files, on logs of known plants."""

import contextlib
import io
import json
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugin_util import markdown_to_safe_html

from torchfleet import LinearFleet, evaluate, load, read_logs
from torchfleet.cli import main

NOISE = 0.02
STATES = ["$\\bad{$ 速度", "<b>v</b> **w**"]
COLUMNS = ["--states", *STATES, "--inputs", "u", "--time", "t"]


def family(agents):
    """[A B c] (H, 2, 4) of rank 2."""
    centre = np.array([[0.8, 0.2, 0.0, 0.1], [-0.2, 0.7, 0.5, 0.0]])
    change = np.array([[0.0, 0.1, 0.1, 0.0], [0.0, -0.1, 0.3, 0.0]])
    return centre + np.linspace(-1, 1, agents)[:, None, None] * change


def write_logs(folder, plants, rows=200, policies=None, noise=NOISE):
    rng = np.random.default_rng(0)
    folder.mkdir(exist_ok=True)
    for h, plant in enumerate(plants):
        x, lines = rng.normal(size=2), [",".join(["t", *STATES, "u"])]
        for step in range(rows):
            u = (policies or {}).get(h, lambda x: rng.normal())(x)
            lines.append(",".join(map(str, [step / 10, *x, u])))
            x = plant @ [*x, u, 1] + noise * rng.normal(size=2)
        (folder / f"{h:02} $x_$ *a*.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")


def status(*arguments):
    try:
        return main(["fit", *map(str, arguments)]) or 0
    except SystemExit as stop:
        return stop.code


def fit(folder, *flags, columns=COLUMNS):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert status(folder / "data", *columns, "--logdir", folder / "runs", *flags) == 0
    (run,) = (folder / "runs").iterdir()
    summary = json.loads((run / "summary.json").read_bytes(), parse_constant=pytest.fail)
    return SimpleNamespace(folder=run, summary=summary, text=out.getvalue())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    write_logs(folder / "data", family(8))
    return fit(folder, "--state-cost", 1, 3, "--input-cost", 2)


def test_it_finds_the_rank_and_reaches_the_noise(run):
    errors = run.summary["errors"]
    floor = np.sqrt(np.mean((NOISE / np.array(run.summary["state_spread"])) ** 2))
    assert run.summary["rank"] == 2
    for method in ("shared", "each_alone"):
        assert errors["one_step"][method]["all_rows"] == pytest.approx(floor, rel=0.1)
    for reach in errors.values():
        shared, pooled, still = (
            reach[m]["all_rows"] for m in ("shared", "one_for_all", "no_change")
        )
        assert 3 * shared < pooled < still
        assert f"{shared:#.3g}" in run.text
    assert not any(log["misfit"] or log["unexcited"] for log in run.summary["logs"])


def test_one_call_finds_what_the_command_prints(run):
    data = read_logs(run.folder.parents[1] / "data", STATES, "u", "t")
    found = evaluate(data, Q=np.diag([1, 3]), R=2)
    assert run.text.startswith(f"{found}\n\nWritten to ") and found.summary == run.summary
    np.testing.assert_array_equal(found.gains["K"], np.load(run.folder / "gains.npz")["K"])


def test_the_saved_model_is_the_fleet(run):
    np.testing.assert_allclose(
        load(run.folder / "model.pt").weights().detach(), family(8), atol=0.01
    )


def test_gains_agree_with_scipy_in_both_files(run):
    npz, mat = np.load(run.folder / "gains.npz"), scipy.io.loadmat(run.folder / "gains.mat")
    plants = np.concatenate([npz["A"], npz["B"], npz["c"][..., None]], -1)
    np.testing.assert_allclose(plants, family(8), atol=0.01)
    for h, (A, B) in enumerate(zip(npz["A"], npz["B"], strict=True)):
        P = scipy.linalg.solve_discrete_are(A, B, np.diag([1, 3]), [[2]])
        K = -np.linalg.solve(2 + B.T @ P @ B, B.T @ P @ A)
        np.testing.assert_allclose([npz["K"][h], mat["K"][..., h]], [K, K], atol=1e-8)
    assert npz["states"].tolist() == [cell.item() for cell in mat["states"].flat] == STATES
    assert npz["ok"].all() and npz["period"] == pytest.approx(0.1)
    for name in ("gains.npz", "gains.mat"):
        np.testing.assert_array_equal(LinearFleet.from_file(run.folder / name).B, npz["B"])


def test_names_stay_text_in_the_table_the_figure_and_tensorboard(run):
    assert "03 $x_$ *a*.csv" in run.text
    assert imread(run.folder / "prediction.png").std() > 0  # as mathtext, the names would raise
    events = EventAccumulator(str(run.folder)).Reload()
    text = events.Tensors("report/text_summary")[0].tensor_proto.string_val[0]
    html = markdown_to_safe_html(text)
    assert "03 $x_$ *a*.csv" in html and "<em>" not in html
    by_log = [event.value for event in events.Scalars("one_step_by_log/shared")]
    assert by_log == pytest.approx([log["one_step"]["shared"] for log in run.summary["logs"]])


@pytest.mark.parametrize("flags", [[], ["--rank", 2]])
def test_a_stranger_and_unexcited_inputs_are_named(tmp_path, flags):
    plants = family(12)
    plants[5] = [[0.1, -0.6, -0.7, 0], [0.6, 0.2, 0.1, 0.3]]
    write_logs(tmp_path / "data", plants, policies={1: lambda x: 0.3, 2: lambda x: 1 - x[1] / 2})
    run = fit(tmp_path, *flags)
    logs = run.summary["logs"]
    assert logs[5]["misfit"] and f"05 $x_$ *a*.csv: {logs[5]['misfit']}" in run.text
    assert flags or sum(bool(log["misfit"]) for log in logs) == 1
    assert {h: log["unexcited"] for h, log in enumerate(logs) if log["unexcited"]} == {
        1: {"u": "constant"},
        2: {"u": "dependent on other columns"},
    }
    assert not (run.folder / "gains.npz").exists()


@pytest.mark.parametrize("delays", [1, "auto"])
def test_delays_recover_a_plant_from_its_positions(tmp_path, delays):
    write_logs(tmp_path / "data", family(4), noise=0)
    columns = ["--states", STATES[0], "--inputs", "u"]
    summary = fit(tmp_path, "--delays", delays, "--input-cost", 1, columns=columns).summary
    assert summary["states"] == [STATES[0], f"{STATES[0]}[t-1]", "u[t-1]"]
    assert summary["errors"]["many_steps"]["shared"]["all_rows"] < 1e-3
    assert all(log["gain_ok"] for log in summary["logs"])


def test_free_runs_and_feedthrough_reach_the_saved_model(tmp_path):
    write_logs(tmp_path / "data", family(3))
    run = fit(tmp_path, "--fit-horizon", 20, "--feedthrough", "yes", "--delays", 1)
    model = load(run.folder / "model.pt")
    assert (model.delays, model.feedthrough, run.summary["horizon"]) == (1, True, 20)
    data = read_logs(tmp_path / "data", STATES, "u", "t")
    assert (model.simulate(data.x[:, :2], data.u) - data.x).std() < 3 * NOISE
    assert "fitted to free runs of 20 steps" in run.text


def test_one_short_log_has_no_many_step_error(tmp_path):
    write_logs(tmp_path / "data", family(1), rows=20)
    run = fit(tmp_path)
    assert run.summary["errors"]["many_steps"]["shared"] == {"all_rows": None, "median_log": None}
    assert "smaller --horizon" in run.text


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        (30, ["--inputs", "uu"], "no column 'uu' (nearest: 'u'"),
        (30, ["--rank", 9], "rank: expected a whole number from 1 to 8"),
        (30, ["--horizon", 0], "--horizon: expected"),
        (30, ["--state-cost", 1, 2, 3], "one for each of 2 columns, found 3"),
        (30, ["--input-cost", 0], "--input-cost: expected a positive number"),
        (4, [], "at least 6 transitions"),
    ],
)
def test_bad_input_leaves_no_run(tmp_path, capsys, rows, flags, message):
    write_logs(tmp_path / "data", family(2), rows)
    assert status(tmp_path / "data", *COLUMNS, *flags, "--logdir", tmp_path / "runs") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("level", "message"), [(5e6, "column 'x': expected a mean within"), (1e300, "values below")]
)
def test_numbers_that_sums_of_squares_cannot_hold_are_refused(tmp_path, capsys, level, message):
    values = np.random.default_rng(0).normal(size=(30, 2)) + [level, 0]
    np.savetxt(tmp_path / "a.csv", values, header="x u")
    assert status(tmp_path, "--states", "x", "--inputs", "u", "--logdir", tmp_path / "runs") == 2
    assert message in capsys.readouterr().err


def test_a_trained_map_is_saved_with_its_model(tmp_path):
    write_logs(tmp_path / "data", family(3), rows=100)
    model = load(fit(tmp_path, "--features", "mlp", "--rank", 2).folder / "model.pt")
    expected = family(3) @ [0.2, -0.1, 0.5, 1]
    np.testing.assert_allclose(model([[0.2, -0.1]] * 3, [[0.5]] * 3).detach(), expected, atol=0.03)
