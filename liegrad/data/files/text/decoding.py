"""From a file's bytes to its lines of text."""

import codecs
import re
from pathlib import Path

from liegrad.data.errors import DataError, NoPosesError
from liegrad.data.files.contents import read_bytes

_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {  # how they start
    rb"PK\x03\x04": "a zip archive, or a spreadsheet that is not .xlsx. Unpack it, or save it as .xlsx or CSV",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted spreadsheet. Save it as .xlsx or CSV",
    rb"SQLite format 3": "an SQLite database. If it is a ROS 2 bag, end its name in .db3",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or give the folder of the bag that it belongs to",
    rb"\x1f\x8b": "compressed with gzip. Unpack it",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a": "a compressed archive. Unpack it",
    rb"\x93NUMPY": "a single NumPy array. Save named arrays with numpy.savez",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded. Save named arrays with numpy.savez",
    rb"ARROW1": "an Arrow or Feather file. Save it as Parquet",
    rb"[\x01-\x08]\x50.{0,20}\x00\x00": "a C3D file, which holds markers. Export the rigid bodies as CSV",
    rb"\xa3\x95\x80": "an ArduPilot log. Export its ATT messages as CSV, with mavlogdump.py",
    rb"H Product:Blackbox": "a Betaflight log. Convert it to CSV with blackbox_decode",
}
_OTHER_TEXTS = {
    r"HIERARCHY\s+ROOT": "a BVH file, whose angles are those of a skeleton's joints. Export the bones' poses as CSV",
    r"PathFileType": "a TRC file, which holds markers. Export the rigid bodies as CSV",
    r"FMT, ?128,": "an ArduPilot log. Export its ATT messages as CSV, with mavlogdump.py",
    r"version https://git-lfs": "a Git LFS pointer, and not the data. Fetch that with git lfs pull",
    r"<(\?xml|!doctype|html)": "XML or a web page. Export the data as CSV",
    r"(\[\s*)?\{\s*\"[^\"\n]*\"\s*:\s*(?!.*\}\s*\n[^{\s\]])": "JSON. Convert it to CSV or Parquet",
}
# NUL becomes a space and is not removed: a block of them, left by a crash, must not glue two numbers into one.
_LOOKALIKES = {"\r\n": "\n", "\r": "\n", "\0": " ", "\x1a": "", "\x1f": " ", "−": "-"}
_LOOKALIKES |= dict.fromkeys("\u00a0\u2009\u202f\u3000", " ") | dict.fromkeys("\ufeff\u200b", "")


def read_lines(path: Path, encoding: str | None) -> tuple[list[str], str]:
    """The lines of a text file, and the name of its encoding. The last line is empty if the file ends in a newline."""
    data = read_bytes(path)
    for magic, advice in _OTHER_FORMATS.items():
        if re.match(magic, data, re.DOTALL):
            raise NoPosesError(f"{path}: this is {advice}.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    declared = marked or encoding or _unmarked_utf16(data[:4096])
    name = declared or "utf-8"
    try:
        text = data.decode(name)
    except UnicodeError as error:
        if name != "utf-8" or encoding:
            line = data[: getattr(error, "start", 0)].decode(name, "replace").count("\n") + 1
            fix = "The file is damaged or cut short." if marked else "Set encoding to the one it was saved in."
            raise DataError(f"{path}, line {line}: this is not {name} text. {fix}") from None
        # Numbers are ASCII in every legacy code page, so the choice can only affect how names are spelled.
        text, name = "\n".join(map(_decode_line, data.splitlines())), "not UTF-8, read as Latin-1"
        text += "\n" * data.endswith((b"\n", b"\r"))
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:4096])) > len(text[:4096]) / 50:
        raise NoPosesError(f"{path}: this is a binary file of an unknown format. Export it as CSV.")
    for start, advice in _OTHER_TEXTS.items():
        if re.match(rf"[\s\ufeff]*{start}", text[:4096], re.IGNORECASE):
            raise NoPosesError(f"{path}: this is {advice}.")
    text = plain_text(text)
    if "\x1b" in text:  # colours, in a log copied from a terminal
        text = re.sub(r"\x1b\[[\d;]*m", "", text)
    return text.split("\n"), name


def plain_text(text: str) -> str:
    """The text with one kind of line break, space and minus sign."""
    for old, new in _LOOKALIKES.items():
        text = text.replace(old, new)
    return text


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("latin-1")


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
