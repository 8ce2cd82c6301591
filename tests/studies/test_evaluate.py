"""`evaluate` on rows that came from no file."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch

from torchfleet import Transitions, evaluate, read_logs
from torchfleet.data._form import Form
from torchfleet.studies.evaluation._delays import delayed
from torchfleet.studies.evaluation._logs import gather

A, B = np.array([[0.8, 0.2], [-0.2, 0.7]]), np.array([[0.0], [0.5]])


def rows(agents=3, steps=120, seed=0):
    rng = np.random.default_rng(seed)
    x, u = np.zeros((agents, steps + 1, 2)), rng.normal(size=(agents, steps, 1))
    for t in range(steps):
        x[:, t + 1] = x[:, t] @ A.T + u[:, t] @ B.T + 0.01 * rng.normal(size=(agents, 2))
    return Transitions(x[:, :-1], u, x[:, 1:])


def test_a_list_of_fleets_with_a_cost_for_each_log(tmp_path):
    Q = np.arange(1, 4)[:, None, None] * np.eye(2)
    found = evaluate([rows(2), rows(1, 70, seed=1)], "linear", Q=Q, period=0.5)
    found.write(tmp_path / "new")
    mat = scipy.io.loadmat(tmp_path / "new" / "gains.mat")
    P = scipy.linalg.solve_discrete_are(A, B, Q[2], 1)
    np.testing.assert_allclose(mat["K"][..., 2], -B.T @ P @ A / (1 + B.T @ P @ B), atol=0.01)
    assert mat["Q"].shape == (2, 2, 3) and "3 logs at 2 Hz" in str(found)
    assert [log["transitions"] for log in found.summary["logs"]] == [120, 120, 70]


def test_rows_in_no_order_have_no_many_step_error():
    errors = evaluate(rows()[:, torch.arange(120).flip(0)]).summary["errors"]
    assert errors["many_steps"]["shared"]["all_rows"] is None
    assert errors["one_step"]["shared"]["all_rows"] < 0.03


def test_delays_are_laid_out_as_the_reader_s(tmp_path):
    values = np.random.default_rng(0).normal(size=(40, 4))
    values[17, 0] = values[30, 3] = np.nan
    np.savetxt(tmp_path / "a.csv", values, header="x y u v")
    plain, read = (
        gather(read_logs(tmp_path, ["x", "y"], ["u", "v"], delays=d), None) for d in (0, 3)
    )
    ours = delayed(plain, Form(3))
    assert (ours.about, ours.state_names) == (read.about, read.state_names)
    for name in ("x", "u", "x_next", "mask"):
        assert getattr(ours.each[0], name).equal(getattr(read.each[0], name))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": []}, "data: expected Transitions"),
        ({"data": rows().moments()}, "found Moments"),
        ({"data": rows()[:, :0]}, "agent 0.: expected at least one row"),
        ({"features": "cubic"}, "features: expected one of"),
        ({"delays": "all"}, "delays: expected"),
        ({"delays": 130}, "expected 131 transitions in a row"),
        ({"Q": np.eye(3)}, "Q: expected shape"),
        ({"R": 0}, "R: expected a positive definite"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        evaluate(**{"data": rows()} | options)
