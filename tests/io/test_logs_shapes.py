"""Several machines in a table, one machine on several clocks, and tables of unusual form."""

import json

import numpy as np
import pandas as pd
import pytest

from torchfleet import read_logs
from torchfleet.cli import main


def rows(data, agent=0):
    """x, u and x_next side by side."""
    return np.hstack([part[agent, data.mask[agent]] for part in (data.x, data.u, data.x_next)])


def save(path, **columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def machines(labels, column="unit", lag=0.0):
    """Machine k counts up from 100 k, under the input k."""
    steps = np.arange(30)
    parts = [
        {
            "t": steps / 10 + k * lag,
            "x": 100 * k + steps,
            "u": k,
            "mode": steps // 10,
            column: label,
        }
        for k, label in enumerate(labels)
    ]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize(
    ("labels", "order"), [([10, 9, 2], [2, 1, 0]), (["b", "c", "a"], [2, 0, 1])]
)
def test_agents_come_in_the_order_of_their_column(tmp_path, interleaved, labels, order):
    table = machines(labels).sort_values("t", kind="stable") if interleaved else machines(labels)
    table.to_csv(tmp_path / "a.csv", index=False)
    for source in (table, tmp_path):
        data = read_logs(source, "x", "u", "t", agent="unit")
        for agent, k in enumerate(order):
            assert rows(data, agent).tolist() == [
                [100 * k + i, k, 100 * k + i + 1] for i in range(29)
            ]
            assert data.report[agent].file.endswith(f" [unit={labels[k]}]")
        with pytest.raises(ValueError, match="3 values of column 'unit'.*agent='unit' .--agent"):
            read_logs(source, "x", "u", "t")


@pytest.mark.parametrize("time", ["t", None])
def test_a_machine_in_two_files_is_one_agent_with_a_break(time):
    data = read_logs([machines("ab"), machines("cb")], "x", "u", time, agent="unit")
    assert data.mask.sum(1).tolist() == [29, 58, 29]
    assert (data.x_next - data.x)[data.mask].eq(1).all()


def test_a_damaged_label_costs_its_row_alone():
    table = machines("ab")
    table.loc[5, "unit"], table.loc[40, "unit"] = "a\x1b", None
    for time in ("t", None):
        data = read_logs(table, "x", "u", time, agent="unit")
        assert len(data) == 2 and (data.x_next - data.x)[data.mask].eq(1).all()
        assert "empty or unique: 2" in str(data.report)


def test_spellings_of_one_label():
    table = machines(["Süd", "north"])
    table.loc[:9, "unit"] = "Su\u0308d"
    assert read_logs(table, "x", "u", "t", agent="unit").mask.sum(1).tolist() == [29, 29]
    table.loc[30, "unit"], table.loc[50:, "unit"] = "north.", "North"
    report = str(read_logs(table, "x", "u", "t", agent="unit").report)
    assert "unique: 1 ('north.')" in report and "another machine than 'North'" in report


def test_signals_that_share_their_times_are_not_machines():
    t = np.arange(30)
    parts = [{"t": t, "topic": name, name: np.sin(k * t)} for k, name in enumerate("xu", 1)]
    table = pd.concat(map(pd.DataFrame, parts)).sort_values("t", kind="stable")
    np.testing.assert_allclose(rows(read_logs(table, "x", "u", "t")).T[1], np.sin(2 * t[:-1]))


def test_when_several_series_are_only_pointed_out():
    for table in (machines("abc", "trial"), machines("abc", lag=0.03).sort_values("t")):
        assert "3 series by column" in str(read_logs(table, "x", "u", "t").report)
    assert read_logs(machines("abc"), "x", "u", "t", screen=False).mask.sum() == 87
    assert not read_logs(machines("aaa"), "x", "u", "t").report[0].notes


def integrator(times, switches, levels):
    """The exact integral of an input that takes each of `levels` at each of `switches`."""
    return np.interp(
        times, switches, np.concatenate([[0], np.cumsum(levels[:-1] * np.diff(switches))])
    )


@pytest.mark.parametrize("period", [None, 0.1, 0.13])
@pytest.mark.parametrize(("state_rate", "input_rate"), [(200, 20), (20, 200), (50, 33)])
def test_joined_files_on_their_own_clocks(tmp_path, state_rate, input_rate, period):
    rng = np.random.default_rng(0)
    t, switches = np.arange(0, 10, 1 / state_rate), np.arange(-0.0123, 11, 1 / input_rate)
    t = t[(t < 4) | (t > 5)]
    for robot in (1, 2):
        u = np.sin(3 * switches) + 0.05 * rng.normal(size=len(switches))
        dates = pd.Timestamp("2024-03-04") + pd.to_timedelta(switches, "s")
        save(tmp_path / f"robot{robot}_inputs.csv", t=dates, u=u)
        x = robot * integrator(t, switches, u) + 100 * (t > 5)
        for part, half in enumerate(np.array_split(np.arange(len(t)), 2)):
            dates = pd.Timestamp("2024-03-04") + pd.to_timedelta(t[half], "s")
            save(tmp_path / f"robot{robot}_states{2 - part}.csv", t=dates, x=x[half])
    data = read_logs(tmp_path, "x", "u", "t", join=r"robot\d", period=period)
    step = period or 1 / min(state_rate, input_rate)
    assert [log.file for log in data.report] == ["robot1 (3 joined)", "robot2 (3 joined)"]
    for agent in (0, 1):
        x, u, x_next = rows(data, agent).T
        assert 9 / step - 6 < len(x) <= 9 / step
        np.testing.assert_allclose((x_next - x) / step, (agent + 1) * u, atol=0.05 * (agent + 1))


def test_what_joining_refuses(tmp_path):
    t = np.arange(20.0)
    save(tmp_path / "r1_pose.csv", t=t, x=t)
    save(tmp_path / "r1_goal.csv", t=t, x=-t, u=t % 3)
    with pytest.raises(ValueError, match="found it in r1_goal.csv and r1_pose.csv"):
        read_logs(tmp_path, "x", "u", "t", join="r1_")
    assert rows(read_logs(tmp_path, "pose.x", "u", "t", join=r"(r\d)_.*"))[2].tolist() == [2, 2, 3]
    with pytest.raises(ValueError, match="expected a time column to line"):
        read_logs(tmp_path, "pose.x", "u", join="r1_")
    with pytest.raises(ValueError, match="join: expected 'pose' to match every path"):
        read_logs(tmp_path, "x", "u", "t", join="pose")
    with pytest.raises(ValueError, match=r"no column 'uu' \(nearest: 'u'"):
        read_logs(tmp_path, "pose.x", "uu", "t", join="r1_")
    for times, message in ((t + 100, "outside the common time"), (t % 10, "starts again")):
        save(tmp_path / "r1_goal.csv", t=times, u=t % 3)
        with pytest.raises(ValueError, match=message):
            read_logs(tmp_path, "x", "u", "t", join="r1_")


def test_an_input_that_is_logged_when_it_changes_is_held():
    t, switches = np.arange(500) / 10, np.array([0, 1.25, 9, 9.5, 30, 60])
    u = np.array([1.0, -2, 3, 0.5, -1, 0])
    frames = {
        "a x": {"t": t, "x": integrator(t, switches, u)},
        "a u": {"t": switches[:-1], "u": u[:-1]},
    }
    data = read_logs({k: pd.DataFrame(v) for k, v in frames.items()}, "x", "u", "t", join="a")
    assert data.mask.sum() == 499
    np.testing.assert_allclose(data.x_next - data.x, data.u / 10, atol=1e-12)


@pytest.mark.parametrize("period", [None, 0.01])
def test_one_signal_to_a_row(tmp_path, period):
    x, u = np.random.default_rng(0).normal(size=(2, 50))
    t, empty = np.arange(50) / 100, np.full(50, np.nan)
    columns = {"t": (t, t + 0.001), "x": (x, empty), "u": (empty, u)}
    save(
        tmp_path / "a.csv",
        **{name: np.column_stack(pair).ravel() for name, pair in columns.items()},
    )
    data = read_logs(tmp_path, "x", "u", "t", period=period)
    np.testing.assert_allclose(rows(data), np.column_stack([x[:-1], u[:-1], x[1:]]))


def test_bursts_are_resampled_and_only_true_gaps_lost():
    rng = np.random.default_rng(0)
    steps = np.repeat([0.04, 0.05], 400)
    for start in rng.choice(200, 70, replace=False) * 4:
        steps[start : start + 3] *= [2.7, 0.2, 0.1]
    steps[333] = 2
    t = np.concatenate([[0], steps.cumsum()])
    table = pd.DataFrame({"t": t, "x": 3 * t + 100 * (t > t[333]), "u": 3.0})
    assert "a period of 0.04" in str(read_logs(table, "x", "u", "t").report)
    data = read_logs(table, "x", "u", "t", period=0.05)
    assert data.report[0].dropped == {"gap": 1}
    assert data.mask.sum() >= (t[-1] - 2) / 0.05 - 2
    np.testing.assert_allclose(data.x_next - data.x, 0.05 * data.u, atol=1e-9)


TABLE = [[0, 2, 3], [0.5, 4, 5], [1, 6, 7]]
FORMS = {  # the first lines, the form of a row, and the state, the input and the time
    "no header": ("", "{},{},{}", ("2", "3", "1")),
    "no header, a label": ("", "car,{},{},{}", ("3", "4", "2")),
    "no header, white space": ("# run 3\n", "  {}   {} {}", (2, 3, 1)),
    "positions below names": ("t;x;u\ns;m;N\n", "{};{};{}", ("2", "3", "1")),
    "names and positions": ("t,x,u\n", "{},{},{}", ("x", 3, "t")),
    "counted columns": ("0,1,2\n", "{},{},{}", ("1", "2", "0")),
    "counted columns, by position": ("0,1,2\n", "{},{},{}", (2, 3, 1)),
    "channels": ("101,102,103\n", "{},{},{}", ("102", "103", "101")),
    "wide spaces": ("# Time [s]    speed [m/s]  left force\n", "{} {} {}", ("speed [m/s]", 3, 1)),
    "single spaces": ("% t [s] my x [m] u (N)\n", "{}  {}  {}", ("my x [m]", "u (N)", "t [s]")),
    "tabs above spaces": ("my t\tmy x\tu\n", "{} {} {}", ("my x", "u", "my t")),
    "vectors": ("t,v\n", '{},"[{}, {}]"', ("v[0]", "v[1]", "t")),
    "vectors below units": ("t,v\n[s],[10 mm]\n", '{},"({}, {})"', ("v[0]", "v[1]", "t")),
    "bare vectors": ("t,v\n", "{},[{}, {}]", ("v[0]", "v[1]", "t")),
    "NumPy's vectors": ("v;u\n", "[ {} {}];{}", ("v[1]", "u", "v[0]")),
    "ROS 2's vectors": ("t,v\n", "{},\"array('d', [{}, {}])\"", ("v[0]", "v[1]", "t")),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_of_a_table(tmp_path, name):
    head, row, columns = FORMS[name]
    (tmp_path / "a.txt").write_text(head + "".join(row.format(*cells) + "\n" for cells in TABLE))
    data = read_logs(tmp_path, *columns)
    assert rows(data).tolist() == [[2, 3, 4], [4, 5, 6]]
    assert data.report[0].period == 0.5


@pytest.mark.parametrize(
    ("start", "step", "period", "doubted"),
    [
        (112_000_000, 4000, 0.004, True),
        (1_700_000_000_000_000, 20_000, 0.02, True),
        (1_700_000_000_000, 100, 0.1, True),
        (1_700_000_000_000, 3_600_000, 3600, True),
        (46095.375, 1 / 8640, 10, True),
        (739_000.5, 1 / 1440, 60, True),
        (0, 4000, 4000, True),
        (46095.375, 1 / 24, 1 / 24, True),
        (1_700_000_000, 3600, 3600, False),
        (5_000_000, 900, 900, False),
        (46095.375, 0.001, 0.001, False),
    ],
)
def test_times_with_no_unit_are_read_rightly_or_doubted(start, step, period, doubted):
    table = pd.DataFrame({"t": start + step * np.arange(50), "x": np.arange(50), "u": 1})
    log = read_logs(table, "x", "u", "t").report[0]
    assert log.period == pytest.approx(period, rel=1e-4)
    assert ("time_unit" in str(log)) == doubted


def test_the_command_line_passes_the_options_on(tmp_path):
    table = machines("ab").assign(u=np.random.default_rng(0).normal(size=60))
    table["x"] = (0.5 * table.x) % (2 * np.pi)
    table.loc[7, "u"] = -1
    for name in "xu":
        table[["t", "unit", name]].to_csv(tmp_path / f"day1_{name}.csv", index=False)
    flags = "--states x --inputs u --time t --agent unit --join day1 --angles x --missing -1"
    main(["fit", str(tmp_path), *flags.split(), "--no-screen", "--logdir", str(tmp_path / "runs")])
    logs = json.loads(next(tmp_path.glob("runs/*/summary.json")).read_text())["logs"]
    assert [log["name"] for log in logs] == [f"day1 (2 joined) [unit={unit}]" for unit in "ab"]
    assert [log["dropped"] for log in logs] == [{"missing value": 1}, {}]
    assert "wraps of 'x' undone" in str(logs[1]["notes"])
