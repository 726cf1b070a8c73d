"""OptiTrack Motive's export."""

import numpy as np
import pytest

from liegrad.data import read
from tests.data.flight import POSITION, ROTATION, XYZW, N, T, assert_flight, assert_refused, rows, save


def export(path, *blocks, unit="Meters", rotation="Quaternion", labelled=True):
    """Each block is (asset, quantity, axes, values). Older versions do not label the rows of the header."""
    columns = [(asset, quantity, axis) for asset, quantity, axes, _ in blocks for axis in axes]
    assets, quantities, axes = map(",".join, zip(*columns, strict=True))
    return save(
        path,
        [
            f"Format Version,1.23,Take Notes,,Rotation Type,{rotation},Length Units,{unit},Coordinate Space,Global",
            "",
            f",{'Type' * labelled}" + ",Rigid Body" * len(columns),
            f",{'Name' * labelled},{assets}",
            f",{'ID' * labelled}" + ",1" * len(columns),
            f",,{quantities}",
            f"Frame,Time (Seconds),{axes}",
            *rows([str(k) for k in range(N)], T, *(block[3] for block in blocks)),
        ],
    )


def body(name, position=POSITION):
    return (name, "Rotation", "XYZW", XYZW), (name, "Position", "XYZ", position), (name, "Error", [""], np.ones(N))


@pytest.mark.parametrize(("unit", "factor"), [("Meters", 1), ("Centimeters", 100), ("Millimeters", 1000)])
def test_the_length_unit_is_applied(unit, factor, tmp_path):
    assert_flight(read(export(tmp_path / "a.csv", *body("cf", POSITION * factor), unit=unit)))


@pytest.mark.parametrize("labelled", [True, False])
def test_markers_are_passed_over(labelled, tmp_path):
    markers = [(name, "Position", "XYZ", POSITION + 1) for name in ("cf:Marker1", "cf:Marker1", "Unlabeled 7")]
    assert_flight(read(export(tmp_path / "a.csv", *markers, *body("cf"), labelled=labelled)))


def test_one_of_several_bodies_is_chosen_by_name(tmp_path):
    path = export(tmp_path / "a.csv", *body("cf", POSITION + 1), *body("cf2"))
    assert_refused(path, "2 bodies", "body='cf'")
    assert_flight(read(path, body="cf2"))
    assert_flight(read(path, columns={"quaternion": ["cf2 Rotation ?"]}))


@pytest.mark.parametrize("order", ["XYZ", "YXZ", "ZYX"])
def test_euler_angles_are_in_degrees_and_turn_in_the_stated_order(tmp_path, order):
    by_axis = ROTATION.as_euler(order, degrees=True)[:, [order.index(axis) for axis in "XYZ"]]
    blocks = ("cf", "Rotation", "XYZ", by_axis), body("cf")[1]
    assert_flight(read(export(tmp_path / "a.csv", *blocks, rotation=order)))
    assert_flight(read(export(tmp_path / "a.csv", *blocks, rotation="XZY"), euler=order))
