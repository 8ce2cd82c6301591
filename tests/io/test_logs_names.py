"""An exact name beats a near one, and what nobody asked for is not read."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.io
from log_files import write_mat73, write_workbook

from torchfleet import LinearFleet, read_logs
from torchfleet.io import _matlab

ROWS = 30
T = np.arange(ROWS) / 10
X, V, U = np.random.default_rng(0).normal(size=(3, ROWS))


def compressed(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


@pytest.fixture(params=[scipy.io.savemat, compressed, write_mat73])
def mat(request, tmp_path):
    pytest.importorskip("h5py")

    def write(variables):
        request.param(tmp_path / "a.mat", variables)
        return tmp_path / "a.mat"

    return write


def assert_holds(data):
    np.testing.assert_allclose(data.x.flatten(), X[:-1])
    np.testing.assert_allclose(data.u.flatten(), U[:-1])
    assert data.report[0].period == pytest.approx(0.1)


def in_cell(value):
    cell = np.empty(1, object)
    cell[0] = value
    return cell


@pytest.mark.parametrize(
    ("outer", "inner"),
    [
        ({"t": T}, {"T": 20 + 5 * T}),  # a temperature
        ({"t": T}, {"t": 3.0}),  # a setting
        ({"T": 20 + 5 * T}, {"t": T}),
        ({"t": 2 * T}, {"t": T}),
        ({}, {"T": T}),
    ],
)
def test_the_clock_of_a_struct(mat, outer, inner):
    assert_holds(read_logs(mat({**outer, "s": {"x": X, "u": U, **inner}}), "s.x", "s.u", "t"))


@pytest.mark.parametrize("prefix", ["", "r1_"])
@pytest.mark.parametrize("names", [("vel.x", "cmd_vel.x"), ("vel.x", "u"), ("x", "cmd_vel.x")])
def test_a_tables_name_within_anothers(tmp_path, prefix, names):
    pytest.importorskip("openpyxl")
    tables = {
        f"{prefix}vel": pd.DataFrame({"t": T, "x": X}),
        f"{prefix}cmd_vel": pd.DataFrame({"t": T, "x": U, "u": U}),
    }
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    sheets = {name: [table.columns, *table.to_numpy().tolist()] for name, table in tables.items()}
    write_workbook(tmp_path / "a.xlsx", sheets)
    assert_holds(read_logs(tables, *names, "t", join=""))
    assert_holds(read_logs(tmp_path / "*.csv", *names, "t", join=""))
    if "x" not in names:  # or else one sheet has both
        assert_holds(read_logs(tmp_path / "a.xlsx", *names, "t"))


def test_an_exported_topics_name_within_anothers(tmp_path):
    for topic, values in {"wind": X, "airspeed_wind": U}.items():
        table = pd.DataFrame({"timestamp": (T * 1e6).round().astype(int), "north": values})
        table.to_csv(tmp_path / f"log_{topic}_0.csv", index=False)
    assert_holds(read_logs(tmp_path, "wind.north", "airspeed_wind.north"))


def test_letter_case_across_joined_tables():
    speed, volts = pd.DataFrame({"t": T, "v": X, "u": U}), pd.DataFrame({"t": T, "V": U})
    for inputs in "u", "V":
        assert_holds(read_logs([volts, speed], "v", inputs, "t", join=""))
    pieces = [speed[:15], speed[15:].rename(columns=str.upper)]
    assert_holds(read_logs(pieces, "v", "u", "t", join=""))


@pytest.mark.parametrize("mark", [",", ", ", ";", "\t", " | "])
@pytest.mark.parametrize("order", [1, -1])
def test_names_without_their_units_are_shown_the_whole_ones(tmp_path, mark, order):
    header = f"{mark.rstrip(' ')} ".join(["Time (s)", "Heater 1 (%)", "Level [m]"][::order])
    table = np.c_[T, U, X][:, ::order]
    np.savetxt(tmp_path / "a.txt", table, delimiter=mark, header=header, comments="")
    with pytest.raises(ValueError, match=r"line 1 has no column 'Level' \(nearest: 'Level \[m\]'"):
        read_logs(tmp_path, "Level", "Heater 1", "Time")
    assert_holds(read_logs(tmp_path, "Level [m]", "Heater 1 (%)", "Time (s)"))


def test_a_column_of_lists_does_not_hide_the_machines(tmp_path):
    pytest.importorskip("pyarrow")
    one = pd.DataFrame({"t": T, "x": X, "u": U, "tags": [[1, 2]] * ROWS})
    table = pd.concat([one.assign(unit=unit) for unit in "ab"], ignore_index=True)
    table.to_parquet(tmp_path / "a.parquet")
    for source in table, tmp_path:
        with pytest.raises(ValueError, match="set agent='unit'"):
            read_logs(source, "x", "u", "t")


def test_fields_of_version_7_3_that_nobody_asked_for(tmp_path):
    h5py = pytest.importorskip("h5py")
    write_mat73(tmp_path / "a.mat", {"s": {"t": T, "x": X, "u": U}})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        odd = {
            "char": file["s"].create_dataset("labels", data=np.full((3, 4, 2), 97, "u2")),
            "cell": file["s"].create_dataset("broken", (2, 1), h5py.ref_dtype),
            "double": file["s"].create_dataset("video", (2**16, 2**15), "f8", chunks=True),
        }
        for kind, node in odd.items():
            node.attrs["MATLAB_class"] = np.bytes_(kind)
    assert_holds(read_logs(tmp_path, "s.x", "s.u", "s.t"))
    for name, message in ("labels", "a matrix of 3"), ("video", "at most"), ("y", "nearest: 's.x'"):
        with pytest.raises(ValueError, match=message):
            read_logs(tmp_path, f"s.{name}", "s.u", "s.t")


def test_text_that_scipy_cannot_decode_spoils_no_other_field(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"s": {"by": "abcdefgh", "t": T, "x": X, "u": U}})
    path.write_bytes(path.read_bytes().replace(b"abcdefgh", "éééé".encode()))  # sized in bytes
    with pytest.raises(TypeError):
        scipy.io.loadmat(path)
    assert_holds(read_logs(path, "s.x", "s.u", "t"))


@pytest.mark.parametrize("wrap", [np.asarray, in_cell, lambda big: {"x": {"y": big}}])
def test_the_limit_sees_inside_structs_and_cells(mat, monkeypatch, wrap):
    big = np.zeros((2**11, 2**10))
    path = mat({"s": {"t": T, "x": X, "big": wrap(big), "u": U}, "A": in_cell(big), "B": 1.0})
    monkeypatch.setattr(_matlab, "MAX_NUMBERS", big.size - 1)
    read_logs(path, "s.x", "s.u", "t")  # so that imports are not measured
    tracemalloc.start()
    try:
        assert_holds(read_logs(path, "s.x", "s.u", "t"))
        with pytest.raises(ValueError, match="s: expected at most 2,097,151 numbers"):
            read_logs(path, "s.big.x.y", "s.u", "t")
        with pytest.raises(ValueError, match=r"no column 'x' \(nearest: .*'s.x'"):
            read_logs(path, "x", "u")
        with pytest.raises(ValueError, match="A: expected at most"):
            LinearFleet.from_file(path)
        assert tracemalloc.get_traced_memory()[1] < big.nbytes / 2
    finally:
        tracemalloc.stop()


def test_an_array_of_structs_with_a_sample_in_each(tmp_path):
    samples = np.rec.fromarrays([T, X, V, U], names="t,x,v,u")
    runs = np.array([(T, X, U)] * 2, [(name, object) for name in "txu"])
    compressed(tmp_path / "a.mat", {"s": samples, "runs": runs})
    assert_holds(read_logs(tmp_path, "runs[1].x", "runs[1].u", "t"))
    with pytest.raises(ValueError, match=r"nearest: 'runs\[1\].[txu]'"):
        read_logs(tmp_path, "runs[1].y", "s.u")
    assert_holds(read_logs(tmp_path, "s.x", "s.u", "t"))
    h5py = pytest.importorskip("h5py")
    write_mat73(tmp_path / "a.mat", {"s": {k: samples[k].astype(object) for k in "txvu"}})
    with h5py.File(tmp_path / "a.mat", "r+") as file:
        for field in file["s"].values():
            del field.attrs["MATLAB_class"]
    assert_holds(read_logs(tmp_path, "s.x", "s.u", "t"))
