"""NumPy archives. Pickles in them are never loaded."""

import io
import zipfile
from pathlib import Path

import numpy as np

from liegrad.data.errors import DataError
from liegrad.data.files.array_table import ArrayTable, is_motion
from liegrad.data.files.contents import check_size, read_bytes, unpacking
from liegrad.data.files.names import TIME, parse_name
from liegrad.data.files.options import Options
from liegrad.data.files.table import Table


def tables(path: Path, options: Options) -> dict[str, Table]:
    """The one table of all the arrays."""
    arrays, pickled = {}, []
    data = io.BytesIO(read_bytes(path))
    with unpacking(path, "NPZ archive", "Save it again with numpy.savez."), zipfile.ZipFile(data) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            try:
                with archive.open(name) as member:
                    arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                pickled.append(name[:-4])
    if needed := [key for key in pickled if is_motion(key) or parse_name(key).key in TIME]:
        raise DataError(f"{path}: array {needed[0]!r} is pickled, which is never loaded. Save it as plain numbers.")
    return {"": ArrayTable(path, arrays, "npz", "NumPy archive", dict.fromkeys(pickled, "pickled"))}
