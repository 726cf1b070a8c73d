"""Time and memory of `liegrad.data.read` at one and ten times a size, each in a process of its own."""

import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from liegrad.data import read

ROWS = 20_000


def motion(rows: int) -> tuple[np.ndarray, np.ndarray, Rotation]:
    t = np.arange(rows) / 200
    return t, np.stack([np.cos(t), np.sin(t), np.sin(2 * t)], 1), Rotation.from_rotvec(np.outer(t, [0.6, 0, 0.8]))


def qualisys(folder: Path, rows: int) -> Path:
    _, position, rotation = motion(rows)
    values = np.c_[1000 * position, np.ones((rows, 4)), rotation.inv().as_matrix().reshape(-1, 9)]
    np.savetxt(folder / "a.tsv", values, "%.5f", "\t", header="NO_OF_BODIES\t1\nFREQUENCY\t200", comments="")
    return folder / "a.tsv"


def hdf5(folder: Path, rows: int) -> Path:
    t, position, rotation = motion(rows)
    with h5py.File(folder / "a.h5", "w") as file:
        file.update(t=t, position=position, rotation=rotation.as_matrix())
    return folder / "a.h5"


def parquet(folder: Path, rows: int) -> Path:
    t, position, rotation = motion(rows)
    names = ["t", "x", "y", "z", "qx", "qy", "qz", "qw"]
    pd.DataFrame(np.c_[t, position, rotation.as_quat()], columns=names).to_parquet(folder / "a.parquet")
    return folder / "a.parquet"


def bag(folder: Path, rows: int) -> Path:
    return _poses(rosbag1.Writer(folder / "a.bag"), rows, first=True)


def mcap(folder: Path, rows: int) -> Path:
    return _poses(rosbag2.Writer(folder / "a", version=9, storage_plugin=rosbag2.StoragePlugin.MCAP), rows, first=False)


def _poses(writer, rows: int, first: bool) -> Path:
    store, kind = get_typestore(Stores.ROS1_NOETIC if first else Stores.ROS2_HUMBLE), "geometry_msgs/msg/PoseStamped"
    types = {
        name.rpartition("/")[2]: made for name, made in store.types.items() if not name.startswith("std_msgs/msg/T")
    }
    _, position, rotation = motion(rows)
    with writer:
        connection = writer.add_connection("/pose", kind, typestore=store)
        for k, (p, q) in enumerate(zip(position.tolist(), rotation.as_quat().tolist(), strict=True)):
            stamp = 10**18 + 5 * 10**6 * k
            header = types["Header"](*[k] * first, types["Time"](*divmod(stamp, 10**9)), "world")
            message = types["PoseStamped"](header, types["Pose"](types["Point"](*p), types["Quaternion"](*q)))
            writer.write(connection, stamp, (store.serialize_ros1 if first else store.serialize_cdr)(message, kind))
    return writer.path


def cost(small: Path, path: Path) -> tuple[float, float]:
    """CPU seconds, and the megabytes by which the peak of memory grows, once the libraries are loaded."""
    read(small)
    start, before = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    read(path)
    return time.process_time() - start, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def main() -> None:
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["__main__"])
    for make in (qualisys, hdf5, parquet, bag, mcap):
        with tempfile.TemporaryDirectory() as top:
            small, *paths = (make(Path(tempfile.mkdtemp(dir=top)), rows) for rows in (200, ROWS, 10 * ROWS))
            for rows, path in zip((ROWS, 10 * ROWS), paths, strict=True):
                with processes.Pool(1) as pool:
                    seconds, megabytes = pool.apply(cost, (small, path))
                print(f"{make.__name__:9} {rows:7} rows {seconds:6.2f} s {megabytes:5.0f} MB", flush=True)


if __name__ == "__main__":
    main()
