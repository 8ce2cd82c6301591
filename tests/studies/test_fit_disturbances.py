"""Measured disturbances from logs to gains, against least squares and SciPy's Riccati solver."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg
import torch

from torchfleet import Moments, Transitions, evaluate, fit, load, read_logs, save
from torchfleet.cli import main

A, G, B = np.array([[0.9, 0.1], [-0.1, 0.7]]), np.array([[0.2], [0.1]]), np.array([[0.1], [0.5]])
STEPS = np.arange(401)
WEATHER = {
    "random": np.random.default_rng(1).normal(size=401),
    "constant": np.full(401, 3.0),
    "sine": 10 + 5 * np.sin(STEPS / 8),
}


def logged(weather="random", policy=None, late=0, midway=0.0):
    """x (3, 401, 2), u and d (3, 400, 1). The share `midway` of the next d acts already."""
    rng, d = np.random.default_rng(0), np.tile(WEATHER[weather][:, None], (3, 1, 1))
    x, u = np.zeros((3, 401, 2)), np.zeros((3, 400, 1))
    for t in range(400):
        u[:, t] = policy(x[:, t], d[:, t]) if policy else rng.normal(size=(3, 1))
        felt = (1 - midway) * d[:, t] + midway * d[:, t + 1]
        x[:, t + 1] = x[:, t] @ A.T + felt @ G.T + u[:, t - late] @ B.T
        x[:, t + 1] += 0.02 * rng.normal(size=(3, 2))
    return x, u, d[:, :-1]


def rows(*args, **options):
    x, u, d = logged(*args, **options)
    return Transitions(x[:, :-1], u, x[:, 1:], disturbance=d)


def frame():
    x, u, d = (part[0, :400] for part in logged())
    return pd.DataFrame(np.c_[STEPS[:-1], x, u, d], columns=["t", "a", "b", "heat", "outside"])


def test_they_come_first_and_the_count_survives():
    x, u, d = logged()
    data = rows()
    np.testing.assert_array_equal(data.u, np.concatenate([d, u], 2))
    sums = data.moments()
    ragged = Transitions.from_trajectories([x[0], x[1, :6]], [u[0], u[1, :5]], [d[0], d[1, :5]])
    assert ragged.u[1, :5].equal(data.u[1, :5])
    for each in (data[1:, 5:9], ragged, sums[0], sums + sums, Moments.join([sums, sums])):
        assert (each.disturbances, each.input_dim) == (1, 2)
    d[0, 3], mask = np.nan, np.tile(STEPS[:-1] != 3, (3, 1))
    assert Transitions(x[:, :-1], u, x[:, 1:], mask, d).u[0, 3].tolist() == [0, 0]
    with pytest.raises(ValueError, match=r"disturbance: expected finite.*agent 0"):
        Transitions(x[:, :-1], u, x[:, 1:], disturbance=d)
    with pytest.raises(ValueError, match="disturbance: expected shape"):
        Transitions(x[:, :-1], u, x[:, 1:], disturbance=d[:, 1:])
    plain = Transitions(data.x, data.u, data.x_next)
    for mixed in (fit, evaluate, lambda both: sum(each.moments() for each in both)):
        with pytest.raises(ValueError, match="disturbances"):
            mixed([data, plain])


def test_a_fit_is_least_squares():
    data = rows()
    z, y = torch.cat([data.x, data.u], 2).flatten(0, 1), data.x_next.flatten(0, 1)
    expected = np.linalg.lstsq(z.numpy(), y.numpy())[0].T
    for model in (fit(data), fit(data.moments())):
        assert model.disturbances == 1
        np.testing.assert_allclose(model.weights().detach().mean(0), expected, atol=2e-3)


@pytest.mark.parametrize("options", [{}, {"delays": 1}, {"horizon": 3}])
def test_a_model_keeps_the_count(options, tmp_path):
    data = rows()[:, :60]
    model = fit(data, **options)
    save(model, tmp_path / "model.pt")
    assert load(tmp_path / "model.pt").adapt(data[:1, :9]).disturbances == 1
    model.disturbances = 2
    with pytest.raises(ValueError, match="data: expected 2 disturbances"):
        model.adapt(data)
    with pytest.raises(ValueError, match=r"model\.disturbances"):
        save(model, tmp_path / "model.pt")


@pytest.mark.parametrize("options", [{}, {"delays": 2}, {"period": 2.0}])
def test_a_column_is_cleaned_as_an_input_is(options):
    table = frame()
    table.loc[[30, 90], "outside"] = np.nan, -9999
    data = read_logs(table, ["a", "b"], "heat", "t", disturbances="Outside", **options)
    same = read_logs(table, ["a", "b"], ["outside", "heat"], "t", **options)
    assert all(getattr(data, n).equal(getattr(same, n)) for n in ("x", "u", "x_next", "mask"))
    (report,) = data.report
    assert (data.disturbances, report.inputs, report.disturbances) == (1, ("heat",), ("Outside",))
    assert report.dropped["filler"] == report.dropped["missing value"] == 1
    with pytest.raises(ValueError, match="disturbances: expected each column once"):
        read_logs(table, ["a", "b"], "heat", disturbances="heat")


@pytest.mark.parametrize("delays", [0, 1])
def test_the_command_writes_a_gain_for_the_inputs_alone(delays, tmp_path, capsys):
    frame().to_csv(tmp_path / "room.csv", index=False)
    flags = f"--states a b --inputs heat --disturbances outside --input-cost 2 --delays {delays}"
    assert not main(["fit", f"{tmp_path}/room.csv", *flags.split(), "--logdir", f"{tmp_path}/out"])
    assert "Disturbances, which no gain steers: outside." in capsys.readouterr().out
    (folder,) = (tmp_path / "out").iterdir()
    gains, summary = (
        np.load(folder / "gains.npz"),
        json.loads((folder / "summary.json").read_text()),
    )
    assert (summary["inputs"], summary["disturbances"]) == (["heat"], ["outside"])
    assert gains["disturbances"].tolist() == ["outside"] and gains["trusted"].all()
    assert len(gains["states"]) == 2 + 4 * delays and gains["excited"].shape == (1, 1)
    a, g, b = (gains[name][0] for name in "AGB")
    np.testing.assert_allclose(np.c_[g, b][:2], np.c_[G, B], atol=0.01)
    P = scipy.linalg.solve_discrete_are(a, b, gains["Q"], gains["R"])
    np.testing.assert_allclose(gains["K"][0], -b.T @ P @ a / (2 + b.T @ P @ b), atol=1e-8)
    assert scipy.io.loadmat(folder / "gains.mat")["G_se"].shape == (len(a), 1, 1)
    assert load(folder / "model.pt").disturbances == 1


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"weather": "constant"}, None),
        ({"weather": "sine"}, None),
        ({"midway": 0.5}, None),
        ({"late": 2}, "dead time"),
        ({"policy": lambda x, d: 1.0}, "little excitation"),
        ({"policy": lambda x, d: -0.4 * d}, "little excitation"),
        ({"policy": lambda x, d: -0.4 * d - 0.5 * x[:, :1]}, "feedback"),
    ],
)
def test_only_an_input_is_blamed(options, cause):
    found = evaluate(rows(**options))
    for log in found.summary["logs"]:
        assert log["cause"] == cause and "d0" not in (log["sign"] or "")
    if options.get("weather") == "constant":
        assert "Every input is excited" in str(found) and "d0: constant in 3 of 3" in str(found)


@pytest.mark.parametrize("options", [{"delays": "auto"}, {"delays": 2, "feedthrough": True}])
def test_a_gain_on_a_window_is_trusted(options):
    found = evaluate(rows("sine", late=2), R=1, **options)
    assert found.gains["K"].shape == (3, 1, found.model.state_dim) and found.gains["trusted"].all()
    with pytest.raises(ValueError, match="R: expected shape"):
        evaluate(rows(), R=[1, 1])
