"""Which points a folder of TensorBoard logs already holds."""

import struct
from collections.abc import Iterator
from pathlib import Path


def logged_points(folder: Path) -> set[tuple[str, int]]:
    """Return the tag and the step of each."""
    from google.protobuf.message import DecodeError
    from tensorboard.compat.proto.event_pb2 import Event

    found = set()
    for path in folder.glob("*tfevents*"):
        for record in _records(path.read_bytes()):
            try:
                event = Event.FromString(record)
            except DecodeError:
                break
            found |= {(value.tag, event.step) for value in event.summary.value}
    return found


def _records(content: bytes) -> Iterator[bytes]:
    """Each has a length, a checksum, its data and a checksum. A kill may cut the last one short.

    TensorBoard's own reader checks the sums in Python, which is slow.
    """
    start = 0
    while start + 12 <= len(content):
        end = start + 12 + struct.unpack_from("<Q", content, start)[0]
        if end + 4 > len(content):
            return
        yield content[start + 12 : end]
        start = end + 4
