"""What a single cell of text holds."""

import math
import re
import unicodedata

_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][-+]?\d+)?")
_SHEET_ERROR = r"#(?:N/A|NV|DIV/0!|VALUE!|WERT!|REF!|NUM!|NULL!|NAME\?)"
_MISSING = re.compile(
    rf"|[-+]?(?:nan(?:\(\w*\))?|inf|infinity|1\.#\w+)|na|n/a|nat|<na>|null|none|-+|\?|#{{3,}}|{_SHEET_ERROR}", re.I
)
_COMMENT = re.compile(rf"\s*(?!\"?{_SHEET_ERROR}|#{{3,}}[,;\t])(?:\"?#|%|//|```|@\s|@TYPE)")
_FORMULA = re.compile(r"'*(?:\s*[-+=@＝＋－＠]|[\t\r\n])")
_SPACED_THOUSANDS = re.compile(r"[-+]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?")
_PART = r"\d+(?:[.,]\d+)?"
_DEGREES = re.compile(
    rf"([-+]|[NSEW] ?)?({_PART}) ?(?:[°º˚]|deg)(?: ?({_PART}) ?['′’](?: ?({_PART}) ?(?:[\"″”]|''))?)? ?([NSEW])?"
)
HEMISPHERE = re.compile(r"([NSEW]) ?(\d+[.,]\d+)|(\d+[.,]\d+) ?([NSEW])")


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark, or an angle such as 45.2°, 33°54'S or 70.6W."""
    return bool(_NUMBER.fullmatch(cell) or _DEGREES.fullmatch(cell) or HEMISPHERE.fullmatch(cell))


def in_degrees(cell: str) -> bool:
    """Whether the cell is an angle with a degree sign."""
    return _DEGREES.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or one of the ways in which programs write 'no value'."""
    return _MISSING.fullmatch(cell) is not None


def is_comment(line: str) -> bool:
    """Whether the line is a comment. A spreadsheet's '#N/A' at the start of a row is not."""
    return _COMMENT.match(line) is not None


def escaped(text: str) -> str:
    """The cell that a spreadsheet shows as this text, and does not take for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescaped(cell: str) -> str:
    """The inverse of `escaped`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def plain_number(cell: str, decimal: str) -> str | None:
    """The cell as Python spells numbers, 'nan' if it is missing, and None if it is something else."""
    if match := _DEGREES.fullmatch(cell.strip()):
        sign, *parts, side = match.groups("")
        size = sum(float(part.replace(",", ".") or 0) / 60**k for k, part in enumerate(parts))
        return repr(-size if {"-", "S", "W"} & {sign.strip(), side} else size)
    cell = unicodedata.normalize("NFKC", cell).strip()
    if _SPACED_THOUSANDS.fullmatch(cell):
        cell = re.sub("[ '’]", "", cell)
    if _NUMBER.fullmatch(cell):
        if ("," if decimal == "." else ".") in cell:
            return None
        return cell.replace(",", ".").lower().replace("d", "e")
    return "nan" if is_missing(cell) else {"true": "1", "false": "0"}.get(cell.lower())


def to_float(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN if it is missing, and None if it is not a number."""
    if decimal == "." and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    text = plain_number(cell, decimal)
    return None if text is None else math.nan if text == "nan" else float(text)
