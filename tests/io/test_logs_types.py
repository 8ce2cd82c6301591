"""A cell that has a type keeps it, whatever stands beside it."""

import datetime
import re
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.io
from log_files import write_workbook

from torchfleet import read_logs

pytest.importorskip("openpyxl")

ROWS = 30
T = list(range(ROWS))
X = [round(5.005 + 0.01 * k * (-1) ** k, 3) for k in T]  # as text, each could be in thousands
U = np.random.default_rng(0).uniform(-1, 1, ROWS).round(2).tolist()
COMMAS = [f"{u:.2f}".replace(".", ",") for u in U]
NOON = datetime.datetime(2024, 3, 4, 12)


def sheet(folder, t, x, u):
    write_workbook(folder / "a.xlsx", {"log": [("t", "x", "u"), *zip(t, x, u, strict=True)]})
    return folder / "a.xlsx"


def table(folder, t, x, u):
    return pd.DataFrame({"t": t, "x": x, "u": u}, dtype=object)


def cell_arrays(folder, t, x, u):
    columns = {"t": t, "x": x, "u": u}
    scipy.io.savemat(folder / "a.mat", {k: np.array(v, object) for k, v in columns.items()})
    return folder / "a.mat"


def assert_holds(data, period=1):
    assert data.mask.all() and data.report[0].period == pytest.approx(period)
    assert data.x.flatten().tolist() == X[:-1]
    assert data.u.flatten().tolist() == U[:-1]


def edit(path, pattern, text):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(re.search(pattern, content) for content in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, re.sub(pattern, text, content))


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize("source", [sheet, table, cell_arrays])
def test_numbers_beside_text_with_decimal_commas(tmp_path, source, decimal):
    x = [f"{value:.4f}".replace(".", ",") if k % 5 == 0 else value for k, value in enumerate(X)]
    for columns in (X, COMMAS), (x, COMMAS), (x, U):
        assert_holds(read_logs(source(tmp_path, T, *columns), "x", "u", "t", decimal=decimal))


def test_numbers_do_not_say_which_mark_the_text_has(tmp_path):
    path = sheet(tmp_path, T, [str(x).replace(".", ",") for x in X], U)
    with pytest.raises(ValueError, match="cannot tell whether '.,...'.*set decimal"):
        read_logs(path, "x", "u", "t")
    assert_holds(read_logs(path, "x", "u", "t", decimal=","))


def test_decimals_and_categories_are_numbers():
    for x in [Decimal(str(value)) for value in X], pd.Categorical(X):
        frame = pd.DataFrame({"t": T, "x": x, "u": COMMAS})
        assert_holds(read_logs(frame, "x", "u", "t", decimal=","))


@pytest.mark.parametrize("source", [sheet, table])
@pytest.mark.parametrize(
    ("typed", "pattern", "told"),
    [
        (lambda time: time, "%m/%d/%Y %H:%M:%S", True),
        (lambda time: time, "%d %b %Y %H:%M:%S", False),
        (lambda time: time.time(), "%H:%M:%S", False),
        (lambda time: time - NOON.replace(hour=0), "%H:%M:%S", False),
    ],
)
def test_times_beside_times_as_text(tmp_path, source, typed, pattern, told):
    times = [NOON + datetime.timedelta(seconds=k) for k in T]
    mixed = [typed(time) if k % 3 else time.strftime(pattern) for k, time in enumerate(times)]
    for t in mixed, list(map(typed, times)):
        options = {"time_format": pattern} if told else {}
        assert_holds(read_logs(source(tmp_path, t, X, U), "x", "u", "t", **options))


def test_a_sheets_time_of_day_may_run_past_midnight(tmp_path):
    times = [datetime.datetime(1900, 1, 1) + datetime.timedelta(minutes=k - 9) for k in T]
    t = [time.time() if time.year < 1900 else time for time in times]
    assert_holds(read_logs(sheet(tmp_path, t, X, U), "x", "u", "t"), 60)


@pytest.mark.parametrize("stored", [b"<v/>", b"<v>0</v>"])
@pytest.mark.parametrize("columns", ["t", "u", "txu"])
def test_formulas_that_were_never_computed_are_refused(tmp_path, columns, stored):
    values = {"t": T, "x": X, "u": U} | {name: ["=ROW()*0.1"] * ROWS for name in columns}
    path = sheet(tmp_path, **values)
    edit(path, rb"</f><v( ?/>|></v>)", b"</f>" + stored)
    with pytest.raises(ValueError, match=r"30 cells such as '=ROW.*line 2.*never computed"):
        read_logs(path, "x", "u", "t")


def test_formulas_give_their_last_results(tmp_path):
    path = sheet(tmp_path, [f"={t}" for t in T], X, [f"={u}" for u in U])
    edit(path, rb"<f>([^<]*)</f><v( ?/>|></v>)", rb"<f>\1</f><v>\1</v>")
    assert_holds(read_logs(path, "x", "u", "t"))
    path = sheet(tmp_path, T, X, ["=0*A2"] * ROWS)
    edit(path, rb"</f><v( ?/>|></v>)", b"</f><v>0</v>")
    edit(path, rb'fullCalcOnLoad="1"', b"")  # so a spreadsheet saved it, and the zeros are true
    assert not read_logs(path, "x", "u", "t").u.any()


def test_formulas_outside_the_columns_spoil_nothing(tmp_path):
    rows = [("t", "x", "u", "power"), *zip(T, X, U, ["=B2*C2"] * ROWS, strict=True)]
    write_workbook(tmp_path / "a.xlsx", {"log": [*rows, ("Total", "=SUM(B:B)", "=SUM(C:C)")]})
    assert_holds(read_logs(tmp_path, "x", "u", "t"))


@pytest.mark.parametrize(
    ("index", "time"),
    [
        (pd.date_range(NOON, periods=ROWS, freq="2s", tz="Europe/Berlin"), None),
        (pd.date_range(NOON, periods=ROWS, freq="2s", name="at"), None),
        (pd.date_range(NOON, periods=ROWS, freq="2s"), "index"),
        (pd.timedelta_range(0, periods=ROWS, freq="2s"), None),
        (pd.RangeIndex(0, 2 * ROWS, 2, name="t"), "t"),
        (pd.MultiIndex.from_product([["a"], range(0, 2 * ROWS, 2)], names=["unit", "t"]), "t"),
    ],
)
def test_a_frames_index_serves_in_its_parquet_file_too(tmp_path, index, time):
    pytest.importorskip("pyarrow")
    whole = pd.DataFrame({"x": X, "u": U}, index)
    for frame, dropped in (whole, {}), (whole.drop(index[10:13]), {"gap": 1}):
        frame.to_parquet(tmp_path / "a.parquet")
        direct, saved = (read_logs(source, "x", "u", time) for source in (frame, tmp_path))
        assert saved.x.equal(direct.x) and saved.mask.equal(direct.mask)
        assert (saved.report[0].period, saved.report[0].dropped) == (pytest.approx(2), dropped)


def test_an_index_of_times_that_is_also_a_column():
    frame = pd.DataFrame({"at": pd.date_range(NOON, periods=ROWS, freq="s"), "x": X, "u": U})
    assert_holds(read_logs(frame.set_index("at", drop=False), "x", "u"))
