"""Readers of ROS 2's files that pass over what rosbags would refuse a whole bag for.

That is any topic whose description or encoding is not ROS's. This leans on the layout of
rosbags 0.11, to which pyproject.toml holds it.
"""

import functools
import importlib.util
import io
import sqlite3
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from ..._libraries import library

_LANGUAGES = {"ros2msg": "MSG", "ros2idl": "IDL", "omgidl": "IDL"}


def reader(path: Path) -> Any:
    """For a bag's folder, or one of its files. It is still to be opened."""
    plugins = {"mcap": _mcap_reader(), "sqlite3": _SQLiteReader}
    if not path.is_dir():
        return plugins["mcap" if path.suffix.lower() == ".mcap" else "sqlite3"](path)
    folder = _module("reader").DirectoryReader(_Folder(path))
    folder.STORAGE_PLUGINS = plugins
    return folder


def _module(name: str) -> Any:
    return library(f"rosbags.rosbag2.{name}", "ROS bags")


class _Folder(type(Path())):  # type: ignore[misc]
    """Its metadata lists no topics. Those of the files count, and the two may disagree."""

    def read_text(self, *_: Any, **__: Any) -> str:
        yaml, text = library("ruamel.yaml", "ROS bags").YAML(typ="safe"), io.StringIO()
        metadata = yaml.load(super().read_text("utf-8"))
        metadata["rosbag2_bagfile_information"]["topics_with_message_count"] = []
        yaml.dump(metadata, text)
        return text.getvalue()


@functools.cache
def _mcap_reader() -> Any:
    """From a copy of rosbags' module, so that no other user of rosbags sees the changes."""
    spec = _module("storage_mcap").__spec__
    module: Any = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    schema = module.Schema

    def ros_schema(number: int, name: str, encoding: str, text: str) -> Any:
        known = encoding in _LANGUAGES
        return schema(number, name, encoding if known else "ros2msg", text * known)

    module.Schema = ros_schema
    module.read_string = lambda file: module.read_bytes(file).decode(errors="replace")
    return module.McapReader


class _SQLiteReader:
    """A .db3 file, as a storage plugin of rosbags."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def open(self) -> None:
        self.base = sqlite3.connect(f"{self.path.resolve().as_uri()}?immutable=1", uri=True)
        try:
            self.connections = list(self._connections())
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.base.close()

    def _connections(self) -> Iterator[Any]:
        interfaces, query = library("rosbags.interfaces", "ROS bags"), self.base.execute
        described = {}
        if query("PRAGMA table_info(message_definitions)").fetchall():  # from ROS 2 Iron on
            columns = "topic_type, encoding, encoded_message_definition"
            described = {
                row[0]: row[1:] for row in query(f"SELECT {columns} FROM message_definitions")
            }
        counts = dict(query("SELECT topic_id, count(*) FROM messages GROUP BY topic_id"))
        for number, topic, kind, encoding in query(
            "SELECT id, name, type, serialization_format FROM topics ORDER BY id"
        ):
            language, text = described.get(kind, ("", ""))
            definition = interfaces.MessageDefinition(
                interfaces.MessageDefinitionFormat[_LANGUAGES.get(language, "NONE")],
                text * (language in _LANGUAGES),
            )
            more = interfaces.ConnectionExtRosbag2(encoding, [])
            yield interfaces.Connection(
                number, topic, kind, definition, "", counts.get(number, 0), more, self
            )

    def messages(self, connections: Collection[Any], *_: None) -> Iterator[tuple[Any, int, bytes]]:
        wanted = {connection.id: connection for connection in connections}
        for number, time, raw in self.base.execute(
            "SELECT topic_id, timestamp, data FROM messages "
            f"WHERE topic_id IN ({','.join('?' * len(wanted))}) ORDER BY timestamp",
            list(wanted),
        ):
            yield wanted[number], time, raw
