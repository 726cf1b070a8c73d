"""OptiTrack Motive's CSV export, which spreads a column's name and unit over several rows. Its y axis is up."""

from liegrad.data.files.table import Table
from liegrad.data.files.text.export import Export
from liegrad.data.files.units import unit_of


def table(export: Export) -> Table | None:
    """The first line holds settings. Above the names stand each column's type, asset, id and quantity."""
    if (top := export.find(r"^\W*Format Version¦")) is None:
        return None
    if (last := export.find(r"^\W*Frame¦", top, top + 24)) is None:
        return None
    export.delimit(last)
    axes, cells = export.cells(last), export.cells(top)
    above = [(row + [""] * len(axes))[: len(axes)] for row in map(export.cells, range(top + 1, last)) if any(row)]
    if not above:
        return None
    settings = {key.casefold(): value for key, value in zip(cells[::2], cells[1::2], strict=False)}
    named = (row for row in above if "name" in map(str.casefold, row[:2]))
    assets, quantities = next(named, above[1] if len(above) > 3 else [""] * len(axes)), above[-1]
    length = unit_of(settings.get("length units", "")) or settings.get("length units", "")
    euler = sorted(settings.get("rotation type", "").upper()) == ["X", "Y", "Z"]
    roles = {"rotation": "euler" if euler else "quaternion", "position": "position"}

    def name(quantity: str, axis: str) -> str:
        role = roles.get(quantity.casefold())
        if role == "euler":
            return f"Euler {axis} [deg]"
        return f"{quantity} {axis}".strip() + (f" [{length}]" if role == "position" and length else "")

    names = list(map(name, quantities[2:], axes[2:]))
    if len(set(filter(None, names))) < sum(map(bool, names)):  # several bodies, or a body and its markers
        names = [own and f"{asset} {own}".strip() for asset, own in zip(assets[2:], names, strict=True)]
    found = export.table([*axes[:2], *names], last + 1)
    bodies: dict[str, dict[str, list[int]]] = {}
    for cell in range(2, len(axes)):
        if role := roles.get(quantities[cell].casefold()):
            columns = bodies.setdefault(assets[cell], {}).setdefault(role, [])
            if len(columns) < (4 if role == "quaternion" else 3):
                columns.append(found.column(cell))
    found.bodies = {asset: columns for asset, columns in bodies.items() if roles["rotation"] in columns}
    found.stated = {"up": "+y"} | ({"euler": settings["rotation type"].upper()} if euler else {})  # about moving axes
    bones = any("bone" in map(str.casefold, row) for row in above[:1])
    if bones and settings.get("coordinate space", "").casefold() == "local":
        found.doubts.append(
            "Coordinate Space is Local, so a bone's pose is in its parent's frame. Export it as Global."
        )
    return found
