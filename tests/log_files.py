"""Write one recording in each format that `read_logs` reads.

A recording is a dict of topics, each a dict of equally long columns with seconds under "t".
Columns are asked for as `topic.column`. Tables hold the topics side by side, on the first's clock.
"""

import struct

import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

START = 1_700_000_000 * 10**9  # ns


def frame(topics):
    columns = {f"{t}.{n}": v for t, topic in topics.items() for n, v in topic.items() if n != "t"}
    return pd.DataFrame({"t": next(iter(topics.values()))["t"], **columns})


def ulog_message(kind, content):
    return struct.pack("<HB", len(content), ord(kind)) + content


def write_ulog(path, topics, extra=b""):
    """From the format's specification. A topic given as (name, instance) is one of several."""
    formats, added, rows = {}, [], []
    for number, (key, topic) in enumerate(topics.items()):
        name, instance = (key, 0) if isinstance(key, str) else key
        columns = {n: np.asarray(v, "<f8") for n, v in topic.items() if n != "t"}
        sizes = {n: f"[{v.shape[1]}]" if v.ndim > 1 else "" for n, v in columns.items()}
        fields = "".join(f"double{size} {n};" for n, size in sizes.items())
        formats[name] = ulog_message("F", f"{name}:uint64_t timestamp;{fields}".encode())
        added.append(ulog_message("A", struct.pack("<BH", instance, number) + name.encode()))
        for t, row in zip(topic["t"], np.column_stack(list(columns.values())), strict=True):
            head = struct.pack("<HQ", number, 10**8 + round(t * 1e6))
            rows.append((t, ulog_message("D", head + row.tobytes())))
    head = b"ULog\x01\x12\x35\x01" + bytes(8) + ulog_message("B", bytes(40))
    data = [row for _, row in sorted(rows, key=lambda pair: pair[0])]
    path.write_bytes(b"".join([head, *formats.values(), *added, *data, extra]))


def write_messages(path, store, messages, before=lambda writer: None, compression=None):
    """`messages` are (topic, ns, message). The ending says which kind of bag; a folder has none."""
    from rosbags import rosbag1, rosbag2

    plugin = rosbag2.StoragePlugin["MCAP" if path.suffix == ".mcap" else "SQLITE3"]
    first, folder = path.suffix == ".bag", path.with_suffix("")
    writer = (
        rosbag1.Writer(path) if first else rosbag2.Writer(folder, version=8, storage_plugin=plugin)
    )
    serialize, sources = store.serialize_ros1 if first else store.serialize_cdr, {}
    if compression:
        writer.set_compression(*compression)
    with writer:
        before(writer)
        for topic, time, message in sorted(messages, key=lambda each: each[1]):
            if topic not in sources:
                sources[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store)
            writer.write(sources[topic], time, serialize(message, message.__msgtype__))
    if path.suffix in (".mcap", ".db3"):
        next(folder.glob(f"*{path.suffix}")).rename(path)
        (folder / "metadata.yaml").unlink()
        folder.rmdir()


def write_bag(path, topics):
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store, messages = get_typestore(Stores.EMPTY), []
    for name, topic in topics.items():
        columns = {n: v for n, v in topic.items() if n != "t"}
        kind = f"test/msg/{name.title()}"
        store.register(get_types_from_msg("".join(f"float64 {n}\n" for n in columns), kind))
        for t, *row in zip(topic["t"], *columns.values(), strict=True):
            messages.append((f"/{name}", START + round(t * 1e9), store.types[kind](*row)))
    write_messages(path, store, messages)


def write_mat73(path, variables):
    """As MATLAB lays out version 7.3: axes reversed, cells by reference, and a text header."""
    import h5py

    def put(group, name, value):
        kind = "double"
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                put(node, field, inner)
        elif scipy.sparse.issparse(value):
            node = group.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"], node["ir"] = value.data, value.indices.astype("u8")
            node["jc"] = value.indptr.astype("u8")
        elif isinstance(value, str):
            node, kind = (
                group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])),
                "char",
            )
        elif not np.size(value):
            node = group.create_dataset(name, data=np.uint64(np.shape(value)))
            node.attrs["MATLAB_empty"] = np.uint8(1)
        elif np.asarray(value).dtype == object:
            store = group.file.require_group("#refs#")
            links = [[put(store, str(len(store)), item).ref] for item in value]
            node, kind = group.create_dataset(name, data=links, dtype=h5py.ref_dtype), "cell"
        else:
            node = group.create_dataset(name, data=np.atleast_2d(value).T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_workbook(path, sheets):
    """`sheets` holds the rows of each sheet."""
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    book.save(path)


def write_excel(path, topics):
    table = frame(topics)
    write_workbook(path, {"log": [table.columns, *table.to_numpy().tolist()]})


WRITERS = {  # for a file of each name: the library that it needs, and how to write it
    "log.csv": ("pandas", lambda path, topics: frame(topics).to_csv(path, index=False)),
    "log.parquet": ("pyarrow", lambda path, topics: frame(topics).to_parquet(path)),
    "log.xlsx": ("openpyxl", write_excel),
    "log.mat": ("scipy", scipy.io.savemat),
    "log73.mat": ("h5py", write_mat73),
    "log.ulg": ("pyulog", write_ulog),
    "log.bag": ("rosbags", write_bag),
    "log.mcap": ("rosbags", write_bag),
    "log.db3": ("rosbags", write_bag),
    "bag_folder": ("rosbags", write_bag),
}
