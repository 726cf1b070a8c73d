"""Time `liegrad.data.read` on files of a million rows, the estimation of velocities included."""

import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from liegrad.data import read

ROWS = 1_000_000
LAP = 2000  # rows after which the motion repeats, at 200 Hz


def lap(values: np.ndarray, separator: str) -> list[str]:
    """The text of every row, from the (LAP, ...) values of one lap."""
    return [separator.join(f"{value:.9f}" for value in row.flat) for row in values] * (ROWS // LAP)


def main() -> None:
    angle = 2 * np.pi * np.arange(LAP) / LAP
    rotation = Rotation.from_rotvec(angle[:, None] * [0.6, 0, 0.8])
    position = np.stack([np.cos(angle), np.sin(angle), np.sin(2 * angle)], axis=1)
    poses = np.hstack([position, rotation.as_quat()])
    stamps = 1403636580838555648 + 5_000_000 * np.arange(ROWS)
    seconds = (f"{stamp // 10**9}.{stamp % 10**9:09d}" for stamp in stamps.tolist())
    dates = np.datetime_as_string(stamps.astype("M8[ns]"), unit="ms").tolist()
    with tempfile.TemporaryDirectory() as folder:
        tum, kitti, sheet = (Path(folder, name) for name in ("tum.txt", "kitti.txt", "sheet.csv"))
        tum.write_text("\n".join(map("{} {}".format, seconds, lap(poses, " "))))
        kitti.write_text("\n".join(lap(np.dstack([rotation.as_matrix(), position]), " ")))
        body = "\n".join(map("{};{}".format, dates, lap(poses, ";"))).replace(".", ",")
        sheet.write_text("time;x;y;z;qx;qy;qz;qw\n" + body, encoding="utf-16")
        for path, options in ((tum, {}), (kitti, {"rate": 200}), (sheet, {})):
            start = time.process_time()
            (trajectory,) = read(path, **options)
            elapsed = time.process_time() - start
            print(f"{path.name:10} {path.stat().st_size / 1e6:4.0f} MB {len(trajectory)} rows {elapsed:.1f} CPU s")


if __name__ == "__main__":
    main()
