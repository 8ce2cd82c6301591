"""ROS bags and PX4 logs: named entries, clocks, and topics that nobody asked for."""

import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest
from log_files import START, ulog_message, write_messages, write_ulog

from torchfleet import read_logs

typesys = pytest.importorskip("rosbags.typesys")

ROWS = 40
X, V, U = np.random.default_rng(0).normal(size=(3, ROWS))
STAMPS = [START + k * 10**8 for k in range(ROWS)]
DEFINITIONS = {
    "demo/msg/Point": "float64[] positions",
    "demo/msg/Plan": "string[] joint_names\ndemo/Point[] points",
}


class Recorder:
    """Collects messages, beginning with the inputs as /u."""

    def __init__(self, path, inputs_ahead=0):
        self.path, self.messages = path, []
        self.store = typesys.get_typestore(
            typesys.Stores["ROS1_NOETIC" if path.suffix == ".bag" else "ROS2_HUMBLE"]
        )
        for name, text in DEFINITIONS.items():
            self.store.register(typesys.get_types_from_msg(text, name))
        tf = "geometry_msgs/TransformStamped[] transforms"
        self.store.register(typesys.get_types_from_msg(tf, "tf2_msgs/msg/TFMessage"))
        self.vectors("/u", U, inputs_ahead)

    def new(self, kind, *fields):
        return self.store.types[kind.replace("/", "/msg/")](*fields)

    def header(self, stamp):
        time = self.new("builtin_interfaces/Time", *divmod(stamp, 10**9))
        return self.new("std_msgs/Header", *[0] * (self.path.suffix == ".bag"), time, "")

    def vectors(self, topic, values, ahead=0):
        for stamp, value in zip(STAMPS, values, strict=True):
            fields = self.header(stamp + ahead), self.new("geometry_msgs/Vector3", value, 0, 0)
            self.messages.append((topic, stamp, self.new("geometry_msgs/Vector3Stamped", *fields)))

    def joints(self, stamp, positions):
        arrays = np.array(list(positions.values())), np.zeros(0), np.zeros(0)
        message = self.new("sensor_msgs/JointState", self.header(stamp), list(positions), *arrays)
        self.messages.append(("/joint_states", stamp, message))

    def transform(self, stamp, frame, value, late):
        shift = self.new("geometry_msgs/Vector3", value, 0, 0)
        turn = self.new("geometry_msgs/Quaternion", 0, 0, 0, 1)
        pose = self.new("geometry_msgs/Transform", shift, turn)
        one = self.new("geometry_msgs/TransformStamped", self.header(stamp), frame, pose)
        self.messages.append(("/tf", stamp + late, self.new("tf2_msgs/TFMessage", [one])))

    def save(self, **how):
        write_messages(self.path, self.store, self.messages, **how)

    def read(self, states, time=None):
        return read_logs(self.path, states, "/u.vector.x", time)


def assert_holds(data, *states):
    states = np.column_stack(states)
    np.testing.assert_allclose(data.x[data.mask], states[:-1], atol=1e-9)
    np.testing.assert_allclose(data.x_next[data.mask], states[1:], atol=1e-9)
    np.testing.assert_allclose(data.u[data.mask][:, 0], U[:-1], atol=1e-9)


@pytest.mark.parametrize("name", ["a.bag", "a.mcap", "a.db3"])
def test_joints_are_found_by_name_in_any_order(tmp_path, name):
    bag = Recorder(tmp_path / name)
    for k, stamp in enumerate(STAMPS):
        pairs = [("elbow", X[k]), ("2", V[k]), ("Elbow", 7.0)]
        bag.joints(stamp, dict(pairs[k % 3 :] + pairs[: k % 3]))
        bag.joints(stamp + 3 * 10**7, {"arm/finger.1": -X[k]})  # from another node
    bag.save()
    data = bag.read(["/joint_states.position[elbow]", 'joint_states.position["2"]'])
    assert_holds(data, X, V)
    assert data.report[0].rows == 2 * ROWS
    data = bag.read("/joint_states.position[arm/finger.1]")
    np.testing.assert_allclose(data.x[data.mask][:, 0], -X[:-1])
    for field, message in (
        ("position[1]", r"found '2', 'Elbow', 'elbow'; ask .*'/joint_states.position\[\"2\"\]'"),
        ("position[finger]", r"no column .*nearest: '/joint_states.position\[arm/finger.1\]'"),
        ("effort[elbow]", "expected numbers, found no values"),
    ):
        with pytest.raises(ValueError, match=message):
            bag.read(f"/joint_states.{field}")


@pytest.mark.parametrize("name", ["a.bag", "a.mcap"])
def test_each_frame_of_tf_has_its_own_rows_and_stamps(tmp_path, name):
    bag, rng = Recorder(tmp_path / name), np.random.default_rng(0)
    for k, stamp in enumerate(STAMPS):
        bag.transform(stamp, "/a" if k % 2 else "a", X[k], int(rng.integers(6 * 10**7)))
        bag.transform(stamp, "b", V[k], int(rng.integers(6 * 10**7)))
    bag.save()
    a, b, first = (f"/tf.transforms[{entry}].transform.translation.x" for entry in "ab0")
    assert_holds(bag.read([a, b]), X, V)
    with pytest.raises(ValueError, match=r"found '[ab]', '[ab]'; ask .*'/tf.transforms\[[ab]\]"):
        bag.read(first)


def test_names_above_an_array_name_it_and_not_the_arrays_on_the_way(tmp_path):
    bag = Recorder(tmp_path / "a.mcap")
    for k, stamp in enumerate(STAMPS):
        order = slice(None, None, 1 if k % 2 else -1)
        points = [bag.new("demo/Point", np.array([x, 0])[order].copy()) for x in (X[k], V[k])]
        bag.messages.append(("/plan", stamp, bag.new("demo/Plan", ["hip", "knee"][order], points)))
        bag.messages.append(("/point", stamp, points[0]))
    bag.save()
    assert_holds(bag.read([f"/plan.points[{i}].positions[hip]" for i in (0, 1)]), X, V)
    with pytest.raises(ValueError, match=r"as in '/plan.points\[0\].positions\[knee\]'"):
        bag.read("/plan.points[0].positions[0]")
    with pytest.raises(ValueError, match="do not name their entries"):
        bag.read("/point.positions[hip]")


def test_a_position_serves_while_its_name_stays(tmp_path):
    bag = Recorder(tmp_path / "a.mcap")
    for k, stamp in enumerate(STAMPS):
        bag.joints(stamp, {"hip": V[k], "knee": X[k]})
    bag.save()
    assert_holds(bag.read("/joint_states.position[1]"), X)


@pytest.mark.parametrize(
    ("states", "inputs", "note"),
    [
        (0.5, 0, "stamps of /x moved back 0.5 s"),
        (0, 0.03, "stamps of /u moved back 0.03 s"),
        (0.7, 0.2, "stamps of /x moved back 0.7 s, to their recording; stamps of /u moved"),
        (0.5, 0.5, ""),  # one clock, and the recorder's is behind it
        (40, 0, "/x timed by when it was recorded"),
    ],
)
def test_stamps_ahead_of_their_recording(tmp_path, states, inputs, note):
    bag = Recorder(tmp_path / "a.mcap", round(inputs * 1e9))
    bag.vectors("/x", X, round(states * 1e9))
    bag.save()
    data = bag.read("/x.vector.x")
    assert_holds(data, X)
    assert note in "; ".join(data.report[0].notes) and bool(note) == bool(data.report[0].notes)


def test_late_messages_keep_their_stamps_and_the_report_says_so(tmp_path):
    bag = Recorder(tmp_path / "a.mcap")
    bag.vectors("/x", X)
    bag.messages[ROWS:] = [(topic, t + 3 * 10**8, m) for topic, t, m in bag.messages[ROWS:]]
    bag.save()
    data = bag.read("/x.vector.x")
    assert_holds(data, X)
    assert "/x timed by its stamps, 0.3 s before" in str(data.report)


def test_a_field_may_be_the_clock(tmp_path):
    bag = Recorder(tmp_path / "a.mcap")
    bag.vectors("/x", X)
    for k, (_, _, message) in enumerate(bag.messages):
        message.vector.y = k % ROWS / 4
    bag.save()
    for time, period in ("vector.y", 0.25), ("/x.header.stamp", 0.1):
        data = bag.read("/x.vector.x", time)
        assert_holds(data, X)
        assert data.report[0].period == pytest.approx(period)


@pytest.mark.parametrize("name", ["a.mcap", "folder"])
@pytest.mark.parametrize(
    ("kind", "definition"),
    [
        ("demo/srv/Add_Event", "int64 a\n---\nint64 sum\n"),
        ("demo/msg/Stale", "float64 a\n"),  # its hash is another type's
        ("demo/msg/Partial", "demo/Absent a\n"),
    ],
)
def test_a_topic_that_cannot_be_read_spoils_no_other(tmp_path, name, kind, definition):
    def add(writer):
        writer.add_connection("/odd", kind, msgdef=definition, rihs01="RIHS01_" + "0" * 64)

    bag = Recorder(tmp_path / name)
    bag.vectors("/x", X)
    bag.save(before=add)
    assert_holds(bag.read("/x.vector.x"), X)
    with pytest.raises(ValueError, match="does not describe the messages of /odd|found none"):
        bag.read("/odd.a")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("RIHS01_", "RIHS02_"),
        ("geometry_msgs/msg/Vector3Stamped", "geometry_msgs/Vector3Stamped"),
        (
            "offered_qos_profiles: ''",
            "offered_qos_profiles: '[{history: 3, depth: 0, reliability: 1, durability: 2, "
            "deadline: &0 {sec: 0, nsec: 0}, lifespan: *0, liveliness_lease_duration: *0, "
            "liveliness: 1, avoid_ros_namespace_conventions: false}]'",
        ),
    ],
)
def test_the_files_of_a_folder_count_and_not_its_metadata(tmp_path, old, new):
    bag = Recorder(tmp_path / "folder")
    bag.vectors("/x", X)
    bag.save()
    metadata = bag.path / "metadata.yaml"
    assert old in metadata.read_text()
    metadata.write_text(metadata.read_text().replace(old, new))
    assert_holds(bag.read("/x.vector.x"), X)


@pytest.mark.parametrize("name", ["a.mcap", "a.db3", "folder"])
def test_a_topic_that_is_not_ros_s_spoils_no_other(tmp_path, name):
    def add(writer):
        kind, digest = "std_msgs/msg/Float64", "RIHS01_" + "0" * 64
        options = {"msgdef": "SCHEMA", "rihs01": digest, "serialization_format": "protobuf"}
        writer.write(writer.add_connection("/odd", kind, **options), START, bytes(12))

    bag = Recorder(tmp_path / name)
    bag.vectors("/x", X)
    bag.save(before=add)
    if name == "a.mcap":  # another language, and a description that is not text
        old, new = b"ros2msg\6\0\0\0SCHEMA", b"proto_3\6\0\0\0\xff\xfe\x80\0\1\2"
        assert old in (content := bag.path.read_bytes())
        bag.path.write_bytes(content.replace(old, new))
    else:
        with closing(sqlite3.connect(next(tmp_path.rglob("*.db3")))) as base, base:
            base.execute("UPDATE message_definitions SET encoding = 'unknown' WHERE id = 1")
            base.execute("UPDATE topics SET offered_qos_profiles = '{[' WHERE name = '/odd'")
    assert_holds(bag.read("/x.vector.x"), X)
    with pytest.raises(ValueError, match="does not describe the messages of /odd"):
        bag.read("/odd.data")


@pytest.mark.parametrize("mode", ["FILE", "MESSAGE"])
def test_a_compressed_folder(tmp_path, mode):
    from rosbags.rosbag2 import CompressionFormat, CompressionMode

    bag = Recorder(tmp_path / "folder")
    bag.vectors("/x", X)
    bag.save(compression=(CompressionMode[mode], CompressionFormat.ZSTD))
    assert_holds(bag.read("/x.vector.x"), X)


def test_messages_described_in_idl_or_not_at_all(tmp_path):
    bag = Recorder(tmp_path / "a.db3")
    for stamp, x in zip(STAMPS, X, strict=True):
        bag.messages.append(("/x", stamp, bag.new("geometry_msgs/Vector3", 0, x, 0)))
    bag.save()
    structs = {
        "geometry_msgs": "Vector3 { demo::msg::Pair a; double z; }",
        "demo": "Pair { double p; double q; }",
    }
    idl = "".join(
        f"{'=' * 80}\nIDL: {name}\nmodule {name} {{ module msg {{ struct {body}; }}; }};\n"
        for name, body in structs.items()
    )
    with closing(sqlite3.connect(bag.path)) as base, base:
        base.execute("DELETE FROM message_definitions WHERE topic_type LIKE '%Stamped'")
        change = (
            "UPDATE message_definitions SET encoding = 'ros2idl', encoded_message_definition = ?"
        )
        base.execute(change, [idl])
    assert_holds(bag.read("/x.a.q"), X)


@pytest.mark.parametrize("again", [0, 2, 9], ids=["its own id", "another's id", "a new id"])
def test_a_ulog_topic_that_is_removed_and_added_again(tmp_path, again):
    pytest.importorskip("pyulog")
    t = np.arange(ROWS) / 10

    def add(name, number, rows, values):
        packed = (struct.pack("<HQd", number, 10**8 + k * 10**5, values[k]) for k in rows)
        added = ulog_message("A", struct.pack("<BH", 0, number) + name)
        return added + b"".join(ulog_message("D", row) for row in packed)

    later = ulog_message("R", struct.pack("<H", 0)) + add(b"unused", 0, range(20, 25), V)
    later += ulog_message("R", struct.pack("<H", again)) + add(b"odom", again, range(25, ROWS), X)
    topics = {"odom": {"t": t[:20], "x": X[:20]}, "cmd": {"t": t, "u": U}}
    write_ulog(tmp_path / "a.ulg", topics | {"unused": {"t": t[:20], "x": V[:20]}}, later)
    data = read_logs(tmp_path, "odom.x", "cmd.u")
    kept = np.delete(np.arange(ROWS - 1), range(19, 25))
    np.testing.assert_allclose(data.x[data.mask][:, 0], X[kept])
    np.testing.assert_allclose(data.u[data.mask][:, 0], U[kept])
    assert data.report[0].dropped == {"gap": 1} and "instances" not in str(data.report)
