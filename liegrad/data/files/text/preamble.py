"""What the lines above a plain table's header state. They follow no format, so little is taken from them."""

import re

from liegrad.data.files.names import TIME, matches, parse_name, time_columns
from liegrad.data.files.options import Options
from liegrad.data.files.report import listing
from liegrad.data.files.text.table import TextTable

_RATE = re.compile(r"(?:sampl\w+|frame|update|output)[ _]?(?:rate|freq\w*)\W+(\d+(?:[.,]\d+)?)\W*hz", re.IGNORECASE)
_SMALL_UNIT = re.compile(r"(?:units?\W+|\bin )(mm|cm|(?:milli|centi)met(?:er|re)s?)\b(?!/)", re.IGNORECASE)


def heed(table: TextTable, options: Options) -> None:
    """Take a rate for a table without times, note the other lines as not used, and doubt what would change the data."""
    lines = [text for line in table.preamble.split("\n") if (text := line.strip(' \t,;|"#%/`'))]
    lines = [line for line in lines if not (table.named and all(name in line for name in table.names[1:3]))]
    timed = not table.named or time_columns(table.names) or any(parse_name(name).key in TIME for name in table.names)
    if not timed and (found := next(filter(None, map(_RATE.search, lines)), None)):
        table.stated["rate"] = float(found[1].replace(",", ".")) or None
        lines.remove(found.string)
    table.note("above the data", listing((repr(line[:60]) for line in lines), 4) + " (not used)" * bool(lines))
    if options.fewest < 3:  # points have neither lengths nor a vertical
        return
    text = "\n".join(lines)
    positions = [match.found[0] for match in matches("position", table.names) if not match.absent]
    unitless = not table.named or any(not parse_name(table.names[column]).unit for column in positions)
    if unitless and not options.scale and (unit := _SMALL_UNIT.search(text)):
        table.doubts.append(
            f"the text above the data says {unit[0]!r}, but lengths were read as metres. Set scale.position."
        )
    if not options.up and re.search(r"\bNED\b", text) and not re.search(r"\bENU\b", text):
        table.doubts.append("the text above the data says NED, but +z was taken to be up. Set up to -z, or to +z.")
