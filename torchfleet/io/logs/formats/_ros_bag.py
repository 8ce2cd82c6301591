"""Open a ROS bag, through rosbags. A type of message is parsed only when it is needed."""

import functools
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ..._libraries import library, parsing
from ._ros2_files import reader
from ._ros_fields import Kind, fields

_REMEDY = (
    "; `rosbag reindex` or `mcap recover` mends a recording that was cut off, and an MCAP file "
    "must have the ros2 profile"
)
_REGISTERING = threading.Lock()  # rosbags makes a module, under one name, for each set of types


class MessageType(NamedTuple):
    kinds: dict[str, Kind]
    decode: Callable[[bytes], Any]


class Bag:
    """A connection is one topic with one type of message, in one file."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        """`stack` closes it."""
        self._suffix = path.suffix.lower() if path.is_file() else "ROS 2 bag"
        ros1 = library("rosbags.rosbag1", "ROS bags")
        with parsing(self._suffix, _REMEDY):
            self._reader = ros1.Reader(path) if self._suffix == ".bag" else reader(path)
            self._reader.open()
        stack.callback(self._reader.close)
        files = self._reader.storages if path.is_dir() else [self._reader]
        self.connections = [connection for file in files for connection in file.connections]

    def message_type(self, connection: Any) -> MessageType | None:
        """None if the bag does not describe it in a way that can be read."""
        language, text = connection.msgdef
        ros1 = self._suffix == ".bag"
        if not ros1 and connection.ext.serialization_format != "cdr":
            return None
        return _parse(connection.msgtype, language.name, text, ros1)

    @contextmanager
    def messages(self, connections: list[Any]) -> Iterator[Iterator[tuple[Any, int, bytes]]]:
        """Each message's connection, time of recording and bytes."""
        with parsing(self._suffix, _REMEDY):
            yield self._reader.messages(connections)


@functools.lru_cache(256)
def _parse(name: str, language: str, text: str, ros1: bool) -> MessageType | None:
    typesys = library("rosbags.typesys", "ROS bags")
    try:
        with _REGISTERING:
            # Bags from before ROS 2 Iron do not describe their messages.
            store = typesys.get_typestore(typesys.Stores["EMPTY" if text else "ROS2_HUMBLE"])
            if language == "MSG" and text:
                store.register(typesys.get_types_from_msg(text, name))
            elif text:
                parts = filter(str.strip, re.split(r"={80}\nIDL: .*\n", text))
                store.register(
                    {k: v for p in parts for k, v in typesys.get_types_from_idl(p).items()}
                )
        kinds = dict(fields(name, store.fielddefs))
    except Exception:  # such as a service's events, which must not spoil other topics
        return None
    decode = store.deserialize_ros1 if ros1 else store.deserialize_cdr
    return MessageType(kinds, lambda raw: decode(raw, name))
