"""Open a ROS bag, through rosbags. A type of message is parsed only when it is needed."""

import functools
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ..._libraries import library, parsing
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

    def __init__(self, reader: Any, path: Path) -> None:
        self._reader, self._ros1 = reader, path.suffix == ".bag" and path.is_file()
        self._suffix = _suffix(path)
        # A folder's metadata.yaml may disagree with its files, and rosbags then finds no messages.
        files = reader.storage.storages if path.is_dir() else [reader]
        self.connections = [connection for file in files for connection in file.connections]

    def message_type(self, connection: Any) -> MessageType | None:
        """None if the bag does not describe it in a way that can be read."""
        definition = connection.msgdef
        return _parse(connection.msgtype, definition.format.name, definition.data, self._ros1)

    @contextmanager
    def messages(self, connections: list[Any]) -> Iterator[Iterator[tuple[Any, int, bytes]]]:
        """Each message's connection, time of recording and bytes."""
        with parsing(self._suffix, _REMEDY):
            yield self._reader.messages(connections)


@contextmanager
def open_bag(path: Path) -> Iterator[Bag]:
    module = library(
        "rosbags.rosbag1" if _suffix(path) == ".bag" else "rosbags.rosbag2", "ROS bags"
    )
    with ExitStack() as stack:
        with parsing(_suffix(path), _REMEDY):
            bag = Bag(stack.enter_context(module.Reader(path)), path)
        yield bag


def _suffix(path: Path) -> str:
    return path.suffix.lower() if path.is_file() else "ROS 2 bag"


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
    except (
        Exception
    ):  # such as a service's events, which must not keep other topics from being read
        return None
    decode = store.deserialize_ros1 if ros1 else store.deserialize_cdr
    return MessageType(kinds, lambda raw: decode(raw, name))
