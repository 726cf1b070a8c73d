"""The header of OptiTrack Motive's CSV export, which spreads a column's name and unit over several rows."""

from collections.abc import Sequence

from liegrad.data.files.units import unit_of

HEADER_LINES = 12


def motive_header(rows: Sequence[list[str]]) -> tuple[list[str], int] | None:
    """The column names and the index of the first line of data, from the cells of a file's first lines.

    The first line holds settings. Above the row that starts with "Frame" stand each column's type, asset, id and
    quantity. None if the file is not such an export.
    """
    last = next((i for i, row in enumerate(rows) if row[:1] == ["Frame"]), 0)
    if last < 3 or rows[0][:1] != ["Format Version"]:
        return None
    settings = dict(zip(rows[0][::2], rows[0][1::2], strict=False))
    width = len(rows[last])
    above = [(row + [""] * width)[:width] for row in rows[1:last] if any(row)]
    if not above:
        return None
    assets = next((row for row in above if "Name" in row[:2]), above[1] if len(above) > 3 else [""] * width)
    length = unit_of(settings.get("Length Units", ""))
    euler = sorted(settings.get("Rotation Type", "")) == ["X", "Y", "Z"]

    def name(quantity: str, axis: str) -> str:
        if quantity == "Rotation" and euler:
            return f"Euler {axis} [deg]"
        return f"{quantity} {axis}".strip() + (f" [{length}]" if quantity == "Position" and length else "")

    names = list(map(name, above[-1][2:], rows[last][2:]))
    if len(set(filter(None, names))) < sum(map(bool, names)):  # several bodies, or a body and its markers
        names = [own and f"{asset} {own}".strip() for asset, own in zip(assets[2:], names, strict=True)]
    return [*rows[last][:2], *names], last + 1
