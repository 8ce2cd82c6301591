"""Every format gives the numbers that went into it, or says why not."""

import datetime
import struct
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
from log_files import START, WRITERS, frame, write_mat73, write_messages, write_ulog, write_workbook

from torchfleet import read_logs
from torchfleet.io.logs import _stream, _text

ROWS = 60
T = np.delete(np.arange(ROWS + 3) / 50, [30, 31, 32])  # a gap after row 29
X, V, U = np.random.default_rng(0).normal(size=(3, ROWS))
X[10] = np.nan
KEPT = np.delete(np.arange(ROWS - 1), [9, 10, 29])
TOPICS = {"odom": {"t": T, "x": X, "v": V}, "cmd": {"t": T, "u": U}}
NAMES = ["odom.x", "odom.v"], "cmd.u"
OWN_CLOCK = ("pyulog", "rosbags")


def written(folder, name, topics=TOPICS):
    pytest.importorskip(WRITERS[name][0])
    WRITERS[name][1](folder / name, topics)
    return folder / name


def read(path, states=NAMES[0]):
    return read_logs(path, states, NAMES[1], None if WRITERS[path.name][0] in OWN_CLOCK else "t")


def assert_recording(data, agent=0, whole=True):
    mask, states = data.mask[agent], np.column_stack([X, V])
    kept = KEPT if whole else KEPT[: mask.sum()]
    np.testing.assert_allclose(data.x[agent, mask], states[kept], rtol=1e-12)
    np.testing.assert_allclose(data.u[agent, mask, 0], U[kept], rtol=1e-12)
    np.testing.assert_allclose(data.x_next[agent, mask], states[kept + 1], rtol=1e-12)
    assert data.report[agent].period == pytest.approx(0.02, rel=1e-4)
    assert not whole or data.report[agent].dropped == {"missing value": 2, "gap": 1}


@pytest.mark.parametrize("name", WRITERS)
def test_one_recording_in_every_format(tmp_path, name):
    path = written(tmp_path, name)
    assert_recording(read(path))
    assert_recording(read_logs(tmp_path, *NAMES, "t"))
    with pytest.raises(ValueError, match=rf"{name}: .*no column 'odom.w' \(nearest: .*odom.[xv]"):
        read(path, "odom.w")


@pytest.mark.parametrize("name", WRITERS)
def test_any_path_and_an_ending_in_capitals(tmp_path, name):
    (folder := tmp_path / "run #2, 50%25 é?").mkdir()
    path = written(tmp_path, name).rename(folder / name.upper())
    assert_recording(read_logs(path, *NAMES, "t"))


@pytest.mark.parametrize("name", [name for name in WRITERS if "." in name])
def test_a_truncated_file_gives_whole_rows_or_a_message(tmp_path, name):
    path = written(tmp_path, name)
    content, refused = path.read_bytes(), 0
    for size in np.linspace(0, len(content) - 1, 9).astype(int):
        path.write_bytes(content[:size])
        try:
            assert_recording(read(path), whole=False)
        except ValueError as error:
            assert str(error).startswith(f"{path}: ")
            refused += 1
    assert refused <= 2 or name not in ("log.csv", "log.ulg")


@pytest.mark.parametrize("name", ["log.parquet", "log.xlsx", "log73.mat", "log.ulg", "log.mcap"])
def test_a_missing_library_names_the_extra(tmp_path, name, monkeypatch):
    path, library = written(tmp_path, name), WRITERS[name][0]
    for module in [module for module in sys.modules if module.partition(".")[0] == library]:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"{name}: .*needs {library}.*`logs` extra"):
        read(path)


@pytest.mark.parametrize("name", WRITERS)
def test_the_limit_on_rows(tmp_path, name, monkeypatch):
    path = written(tmp_path, name)
    for module in (_stream, _text):
        monkeypatch.setattr(module, "MAX_ROWS", ROWS - 1)
    with pytest.raises(ValueError, match="expected at most 59 rows, found 60"):
        read(path)


def test_dataframes():
    table = frame(TOPICS)
    assert_recording(read_logs(table, *NAMES, "t"))
    assert_recording(read_logs(table.set_index("t").astype("Float64"), *NAMES, "t"))
    dated = table.set_index(pd.to_datetime(START + (T * 1e9).round().astype(int), utc=True))
    assert_recording(read_logs(dated, *NAMES))
    assert_recording(read_logs(table.astype(str), [2, 3], 4, 1))
    pd.testing.assert_frame_equal(table, frame(TOPICS))
    for source, names in ([table] * 2, ["DataFrame 1", "DataFrame 2"]), ({"a": table}, ["a"]):
        assert [log.file for log in read_logs(source, *NAMES).report] == names


def test_parquet_structs_lists_and_stamps(tmp_path):
    pytest.importorskip("pyarrow")
    poses = [{"x": x, "rates": [0.0, v]} for x, v in zip(X, V, strict=True)]
    times = pd.to_datetime(START + (T * 1e9).round().astype(int))
    pd.DataFrame({"at": times, "pose": poses, "u": U}).to_parquet(tmp_path / "a.parquet")
    assert_recording(read_logs(tmp_path, ["pose.x", "pose.rates[1]"], "u", "at"))
    with pytest.raises(ValueError, match=r"ask for 'pose.rates\[0\]'"):
        read_logs(tmp_path, "pose.rates", "u")


def test_workbooks_as_people_lay_them_out(tmp_path):
    pytest.importorskip("openpyxl")
    times = [datetime.datetime(2024, 3, 4) + datetime.timedelta(seconds=t) for t in T]
    x = ["#DIV/0!" if np.isnan(value) else value for value in X]
    rows = [["Bench 2"], [], [None, "Time", "x", "v", "u", "remark"], [None, None, "m", "m/s", "N"]]
    rows += [[None, *row] for row in zip(times, x, V, map(str, U), strict=True)]
    rows += [[], [None, "Total", 1, 2, 3]]
    write_workbook(tmp_path / "a.xlsx", {"About": [["by", "us"]], "left": rows, "right": rows})
    data = read_logs(tmp_path, ["x", "v"], "u", "time")
    assert [log.file[-14:].strip() for log in data.report] == ["/a.xlsx [left]", "a.xlsx [right]"]
    assert_recording(data, 1)
    sheets = {name: [topic, *zip(*topic.values(), strict=True)] for name, topic in TOPICS.items()}
    write_workbook(tmp_path / "a.xlsx", sheets)
    assert_recording(read_logs(tmp_path, *NAMES, "t"))


@pytest.mark.parametrize("write", [scipy.io.savemat, write_mat73])
def test_matlab_matrices(tmp_path, write):
    pytest.importorskip("h5py")
    path, states = tmp_path / "a.mat", np.column_stack([X, V])
    for y in (states, states.T):
        write(path, {"out": {"time": T[:, None], "signals": {"y": y}}, "u": U, "time": T})
        names = ["out.signals.y[0]", "out.signals.y[1]"]
        assert_recording(read_logs(path, names, "u", "time"))
    with pytest.raises(ValueError, match=r"matrix of 2; ask for 'out.signals.y\[0\]'"):
        read_logs(path, "out.signals.y", "u", "time")
    write(path, {"data": np.column_stack([T, X, V, U]), "by": "me"})
    assert_recording(read_logs(path, [2, 3], 4, 1))
    write(
        path, {name: column.to_numpy() for name, column in frame(TOPICS).items()}
    )  # names as Python writes them
    assert_recording(read_logs(path, *NAMES, "t"))
    write(path, {"x": V, "u": U[1:]})
    with pytest.raises(ValueError, match="one length, found 60 in 'x', 59 in 'u'"):
        read_logs(path, "x", "u")


def test_ulog_instances_arrays_dropouts_and_its_export(tmp_path):
    ulog2csv = pytest.importorskip("pyulog.ulog2csv")
    topics = {
        ("imu", 0): {"t": T, "rate": np.zeros((ROWS, 2))},
        ("imu", 1): {"t": T, "rate": np.column_stack([X, V])},
        "controls_0": {"t": T, "u": U},
        "unused": {"t": T, "u": V},
    }
    names = ["imu_1.rate[0]", "imu_1.rate[1]"], "controls_0.u"
    for log in ("a.ulg", "a_2.ulg"):
        write_ulog(tmp_path / log, topics, struct.pack("<HBH", 2, ord("O"), 60))
        for folder in (tmp_path, tmp_path / "csv"):
            folder.mkdir(exist_ok=True)
            ulog2csv.convert_ulog2csv(str(tmp_path / log), None, str(folder), ",", None, None)
    data = read_logs(tmp_path, *names)
    files = [log.file.removeprefix(f"{tmp_path}/") for log in data.report]
    assert sorted(files) == ["a.ulg", "a_2.ulg", "csv/a_*.csv", "csv/a_2_*.csv"]
    for agent in range(4):
        assert_recording(data, agent)
    assert "dropouts of the logger: 1 (60 ms in all); imu has 2 instances" in str(data.report)
    with pytest.raises(ValueError, match=r"nearest: 'imu_1.rate\[0\]'"):
        read_logs(tmp_path / "csv", "imu1.rate[0]", names[1])


@pytest.mark.parametrize("name", ["a.bag", "a.mcap"])
@pytest.mark.parametrize("stamps", ["on the bag's clock", "unset", "on another clock"])
def test_ros_stamps_and_standard_messages(tmp_path, name, stamps):
    typesys = pytest.importorskip("rosbags.typesys")
    store = typesys.get_typestore(typesys.Stores["ROS1_NOETIC" if "bag" in name else "ROS2_HUMBLE"])

    def new(kind, *fields):
        return store.types[kind.replace("/", "/msg/")](*fields)

    messages, rng = [], np.random.default_rng(0)
    for t, x, v, u in zip(START + (T * 1e9).round().astype(int), X, V, U, strict=True):
        stamp = {"unset": 0, "on another clock": t - START}.get(stamps, t)
        late = rng.integers(15_000_000) if stamp == t else 0
        time = new("builtin_interfaces/Time", *divmod(int(stamp), 10**9))
        header = new("std_msgs/Header", *[0] * ("bag" in name), time, "")
        arrays = np.array([] if np.isnan(x) else [0, x]), np.array([v]), np.zeros(0)
        twist = [new("geometry_msgs/Vector3", 0, 0, value) for value in (0, u)]
        messages.append(
            ("/arm/joints", t + late, new("sensor_msgs/JointState", header, [], *arrays))
        )
        messages.append(("/cmd_vel", t, new("geometry_msgs/Twist", *twist)))
    write_messages(tmp_path / name, store, [(topic, int(t), each) for topic, t, each in messages])
    states = ["/arm/joints.position[1]", "arm/joints.velocity[0]"]
    assert_recording(read_logs(tmp_path, states, "/cmd_vel.angular.z"))


def test_other_files_beside_text_tables_are_no_obstacle(tmp_path):
    for name in ("log.csv", "log.mat", "log73.mat"):  # the second is a copy, by its name
        written(tmp_path, name)
    scipy.io.savemat(tmp_path / "gains.mat", {"K": 1})
    report = read_logs(tmp_path, *NAMES, "t").report
    assert [log.file for log in report] == [f"{tmp_path}/log.csv", f"{tmp_path}/log73.mat"]
    assert "other files passed over: 1" in str(report) and "gains.mat" in str(report)


def test_text_under_another_ending_is_text(tmp_path):
    assert_recording(
        read_logs(written(tmp_path, "log.csv").rename(tmp_path / "a.mat"), *NAMES, "t")
    )
