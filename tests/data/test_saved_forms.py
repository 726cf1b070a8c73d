"""Files as editors, spreadsheets and loggers save them."""

import re

import numpy as np
import pytest

from liegrad.data import DataWarning, inspect, read
from tests.data.flight import (
    HEADER,
    POSITION,
    ROTATION,
    XYZW,
    N,
    T,
    assert_flight,
    assert_refused,
    csv_lines,
    rows,
    save,
    tum_lines,
)

pytestmark = pytest.mark.filterwarnings("error")


def text(lines):
    return "\n".join(lines) + "\n"


def each(change):
    return lambda lines: [change(line) for line in lines]


def noted(note):
    return lambda lines: [lines[0] + ",note", *(f"{line},{note}" for line in lines[1:])]


ANY_FILE = {
    "bom": lambda lines: text(lines).encode("utf-8-sig"),
    "utf-16": lambda lines: text(lines).encode("utf-16"),
    "utf-16 unmarked": lambda lines: text(lines).encode("utf-16-be"),
    "utf-32": lambda lines: text(lines).encode("utf-32"),
    "cp1252": lambda lines: text(["# café", *lines]).encode("cp1252"),
    "cp932": lambda lines: text(["# 表示", *lines]).encode("cp932"),
    "crlf": lambda lines: "\r\n".join(lines).encode(),
    "cr": lambda lines: "\r".join(lines).encode(),
    "blank lines": lambda lines: ["", *lines[:3], "  ", "\t", *lines[3:], "", ""],
    "comments": lambda lines: [*lines[:3], '# a 2" marker, moved', *lines[3:]],
    "title": lambda lines: ["Flight 3 of 12", "", "Rate,100", *lines],
    "fence": lambda lines: ["```csv", *lines, "```"],
    "colours": lambda lines: [f"\x1b[32m{line}\x1b[0m" for line in lines],
    "margins": each(lambda line: f"  {line} "),
    "capitals": each(str.upper),
    "minus signs": each(lambda line: line.replace("-", "−")),
    "exponents": each(lambda line: re.sub(r"\b0\.(\d)(\d+)", r"\1.\2E-01", line)),
    "tabs": each(lambda line: re.sub("[ ,]", "\t", line)),
}
TUM = {
    "runs of spaces": each(lambda line: line.replace(" ", "   ")),
    "runs of tabs": each(lambda line: line.replace(" ", "\t\t")),
    "uneven tabs": lambda lines: [line.replace(" ", "\t\t", k % 5).replace(" ", "\t") for k, line in enumerate(lines)],
    "mixed": each(lambda line: line.replace(" ", " \t", 2).replace(" ", "\t", 5)),
    "one space among tabs": each(lambda line: line.replace(" ", "\t", 6)),
    "no-break spaces": each(lambda line: line.replace(" ", "\u00a0")),
    "decimal commas": each(lambda line: line.replace(".", ",")),
    "remarks": lambda lines: [*lines[:3], lines[3] + " # keyframe", *lines[4:]],
    "eight words of comment": lambda lines: ["# this is my file saved from the robot", *lines[1:]],
}
CSV = {
    "semicolons": each(lambda line: line.replace(",", ";")),
    "decimal commas": each(lambda line: line.replace(",", ";").replace(".", ",")),
    "quoted decimal commas": each(lambda line: '"' + line.replace(",", '","').replace(".", ",") + '"'),
    "spaces after": each(lambda line: line.replace(",", ", ")),
    "bars": each(lambda line: line.replace(",", " | ")),
    "sep line": lambda lines: ["sep=,", *lines],
    "padded title": lambda lines: ["Flight 3,,,,,,,", ",,,,,,,", *lines, ",,,,,,,"],
    "trailing separator": each(lambda line: line + ","),
    "trailing separator below": lambda lines: [lines[0], *(line + "," for line in lines[1:])],
    "leading empty column": each(lambda line: "," + line),
    "index": lambda lines: [f"{k - 1 if k else ''},{line}" for k, line in enumerate(lines)],
    "row names": lambda lines: [lines[0], *(f'"{k + 1}",{line}' for k, line in enumerate(lines[1:]))],
    "reversed": each(lambda line: ",".join(line.split(",")[::-1])),
    "units row": lambda lines: [lines[0], "s,m,m,m,-,-,-,-", *lines[1:]],
    "row of dashes": lambda lines: [lines[0], "-,-,-,-,-,-,-,-", *lines[1:]],
    "groups row": lambda lines: ["Clock,Place,,,Turn,,,", *lines],
    "notes": noted("run 3 of 4"),
    "notes in quotes": noted('"a, b\nand ""c"""'),
    "inches in notes": noted('a 2" marker'),
    "notes on some rows": lambda lines: [lines[0] + ",note", lines[1] + ",go", *lines[2:]],
    "notes in gbk": lambda lines: text(noted("飞行")(lines)).encode("gbk"),
}


@pytest.mark.parametrize("form", ANY_FILE | TUM)
@pytest.mark.parametrize("skip", [0, 1], ids=["header", "bare"])
def test_tum(tmp_path, form, skip):
    lines = tum_lines()
    lines[0] = "" if skip else lines[0]
    assert_flight(read(save(tmp_path / "a.txt", (ANY_FILE | TUM)[form](lines))))


@pytest.mark.parametrize("form", ANY_FILE | CSV)
def test_csv(tmp_path, form):
    assert_flight(read(save(tmp_path / "a.csv", (ANY_FILE | CSV)[form](csv_lines()))))


def test_a_motion_capture_export(tmp_path):
    lines = [
        "Format Version,1.23,Capture Frame Rate,100,Export Frame Rate,100,Total Frames,24",
        "",
        ",Name," + ",".join(["body"] * 7),
        ",,Rotation,Rotation,Rotation,Rotation,Position,Position,Position",
        "Frame,Time (Seconds),X,Y,Z,W,X,Y,Z",
        *rows([str(k) for k in range(N)], T, XYZW, POSITION),
    ]
    lines[5] = "0,0.0,,,,,,,"
    with pytest.warns(DataWarning, match="line 6: no finite value"):
        assert_flight(read(save(tmp_path / "a.csv", lines)), slice(1, None))


def test_an_export_with_frames_and_a_row_of_units(tmp_path):
    lines = [
        "Objects",
        "100",
        ",,Global Angle body,,,,,",
        "Frame,Sub Frame,RX,RY,RZ,TX,TY,TZ",
        ",,rad,rad,rad,mm,mm,mm",
    ]
    lines += rows([f"{k + 1},0" for k in range(N)], ROTATION.as_rotvec(), POSITION * 1000)
    assert_flight(read(save(tmp_path / "a.csv", lines), rate=100, columns={"rotation_vector": ["RX", "RY", "RZ"]}))


def test_a_long_wait_before_the_first_pose(tmp_path):
    lines = [HEADER, *(f"{k / 100},,,,,,," for k in range(-2100, 0)), *csv_lines()[1:]]
    with pytest.warns(DataWarning, match="lines 2-2101"):
        assert_flight(read(save(tmp_path / "a.csv", lines)))


@pytest.mark.parametrize("cell", ["NaN", "", "n/a", "inf", "-nan(ind)", "#DIV/0!", "#N/A"])
@pytest.mark.parametrize(("row", "column"), [(0, 0), (0, 2), (5, 0), (5, 7), (N - 1, 4)])
def test_rows_that_lack_a_value_are_dropped_and_reported_by_line(tmp_path, cell, row, column):
    cells = [line.split(",") for line in csv_lines()]
    cells[row + 1][column] = cell
    report = inspect(save(tmp_path / "a.csv", ["Title", "", *map(",".join, cells)]))
    assert [(event.kind, event.line) for event in report.files[0].events] == [("dropped", row + 4)]
    assert_flight(report.trajectories, np.arange(N) != row)


def test_lines_are_counted_through_comments_and_cells_of_several_lines(tmp_path):
    lines = noted('"two\nlines"')(csv_lines())
    lines[3:4] = ["# remark", "", "nan," * 8]
    with pytest.warns(DataWarning, match="line 8:"):
        assert_flight(read(save(tmp_path / "a.csv", lines)), np.arange(N) != 2)


@pytest.mark.parametrize("cut", [13, 40, 118])
def test_a_file_that_ends_in_mid_row_loses_only_that_row(tmp_path, cut):
    with pytest.warns(DataWarning, match="line 25"):
        assert_flight(read(save(tmp_path / "a.txt", "\n".join(tum_lines()).encode()[:-cut])), slice(-1))


def test_a_footer_and_a_repeated_header_are_reported(tmp_path):
    lines = csv_lines()
    with pytest.warns(DataWarning, match="line 6: the header again\n.*line 27: 'Total'"):
        assert_flight(read(save(tmp_path / "a.csv", [*lines[:5], HEADER, *lines[5:], "Total" + ",9.5" * 7])))


def test_a_rare_garbled_row_is_dropped(tmp_path):
    lines = [HEADER, *(f"{k / 100},0,0,0,0,0,0,1" for k in range(300))]
    lines[7], lines[9] = "0.06,0,0x$,0,0,0,0,1", lines[9] + ",0,0,1"
    events = inspect(save(tmp_path / "a.csv", lines)).files[0].events
    assert [(event.line, event.message) for event in events] == [
        (8, "'0x$' in column y is not a number"),
        (10, "11 cells in place of 8"),
    ]


@pytest.mark.parametrize(
    ("cell", "advice"),
    [("about 2", "plain"), ("(0.5)", "plain"), ("0.5-", "plain"), ("2 m", "header"), ('"1,234"', "thousands")],
)
def test_a_cell_that_is_no_number_is_named(tmp_path, cell, advice):
    lines = [HEADER + ",u", *rows(T, POSITION, XYZW, ["1", "2", *[cell] * (N - 2)])]
    assert_refused(save(tmp_path / "a.csv", lines), "line 4", cell.strip('"'), "column u", advice, inputs="u")


def test_thousands_beside_decimal_commas(tmp_path):
    lines = CSV["decimal commas"]([HEADER + ",u", *rows(T, POSITION, XYZW, ["?"] * N)])
    (trajectory,) = read(save(tmp_path / "a.csv", [line.replace("?", "12\u00a0345,5") for line in lines]), inputs="u")
    assert (trajectory.inputs == 12345.5).all()
    path = save(tmp_path / "a.csv", [line.replace("?", "12.345") for line in lines])
    assert_refused(path, "'12.345'", "thousands", inputs="u")


def test_rows_that_do_not_fit_the_header_are_refused(tmp_path):
    lines = csv_lines()
    assert_refused(save(tmp_path / "a.csv", [line.replace(".", ",") for line in lines]), "8 names", "16 values")
    assert_refused(save(tmp_path / "a.csv", [*lines[:3], lines[3] + ",7", *lines[4:]]), "line 4", "9 cells")
    lines = noted("x")(lines)
    lines[3] = lines[3].replace("x", '"open')
    assert_refused(save(tmp_path / "a.csv", lines), "line 4", "quote")


def test_a_name_in_a_legacy_code_page_needs_the_encoding(tmp_path):
    path = save(tmp_path / "a.csv", text([HEADER + ",тяга", *rows(T, POSITION, XYZW, T)]).encode("cp1251"))
    assert_refused(path, "encoding", inputs="тяга")
    assert_refused(path, "line 1", "utf-8", encoding="utf-8")
    assert read(path, inputs="ТЯГА", encoding="cp1251")[0].input_names == ("тяга",)
