"""The columns that tell which body, or which frame of reference, a row is of."""

import re
from collections.abc import Collection

from liegrad.data.files.names import parse_name
from liegrad.data.files.streams import StreamTable
from liegrad.data.files.table import Table

_CERTAIN = re.compile("body|body(name|id)|rigidbody|.*childframeid")
_THINGS = "(rigid)?body|robot|vehicle|drone|uav|agent|object|tracker|tag|marker"
_LIKELY = re.compile(f"({_THINGS})(id|name|index|number)?|(device|sensor|imu|track)(id|name)")


def body_column(table: Table, inputs: tuple[str, ...] = ()) -> int | None:
    """The column that tells which body a row is of. It is none of the ``inputs``."""
    if isinstance(table, StreamTable):
        return next(iter(table.offered.get("body", [])), None)
    keys = [parse_name(name).key for name in table.names]
    taken = {column for name in inputs for column in table.find(name)}
    certain = [i for i, key in enumerate(keys) if _CERTAIN.fullmatch(key)]
    likely = (i for i, key in enumerate(keys) if _LIKELY.fullmatch(key) and i not in taken and holds_labels(table, i))
    return certain[0] if certain else next(likely, None)


def world_column(table: Table) -> int | None:
    """The column that names the frame in which each pose is given, as ROS's frame_id does. It is no frame counter."""
    if isinstance(table, StreamTable):
        return next(iter(table.offered.get("world", [])), None)
    for column, name in enumerate(table.names):
        key = parse_name(name).key
        if key.endswith("frameid") and not key.endswith("childframeid") and holds_labels(table, column):
            cells = set(table.texts(column))
            if all(cells) and not any(cell.isdecimal() for cell in cells):
                return column
    return None


def twins(table: Table, column: int, used: Collection[int]) -> list[int]:
    """The columns of the same name in the joined files that some of the columns ``used`` come from."""
    if not isinstance(table, StreamTable) or table.stream_of(column):
        return []
    streams, key = set(map(table.stream_of, used)) - {""}, parse_name(table.names[column]).key
    own = ((i, name.removeprefix(f"{table.stream_of(i)}/")) for i, name in enumerate(table.names))
    return [i for i, name in own if table.stream_of(i) in streams and parse_name(name).key == key]


def holds_labels(table: Table, column: int) -> bool:
    """Whether a column has names or whole numbers in most rows, each of them many times."""
    table.load((), [column])
    cells = table.texts(column)
    labels = set(cells)
    if 4 * len(labels) > len(cells) or 2 * cells.count("") > len(cells):
        return False
    return not any(re.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*(e.\d+)?", label) for label in labels)


def how_to_part(table: Table) -> str:
    """Advice for a table in which the rows of several sources take turns."""
    if table.format in ("ros", "ulog"):
        return "Two publishers seem to share one name. Record each under a topic or a frame of its own."
    for column in range(0 if isinstance(table, StreamTable) else min(len(table.names), 64)):
        if holds_labels(table, column):
            cells = table.texts(column)
            if 8 * sum(map(str.__ne__, cells, cells[1:])) > len(cells):
                return f"If column {table.names[column]} tells them apart, set columns.trajectory to it."
    return "Name the column that tells them apart in columns.trajectory, or give each a file of its own."
