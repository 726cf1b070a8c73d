"""The site's own checks, and its conversions. scripts/docs builds the whole site."""

import importlib
from pathlib import Path

import pytest

import liegrad

pytest.importorskip("sphinx", reason="needs the docs extra")
DOCS = Path(__file__).parents[1] / "docs"
INDEX = (DOCS / "reference" / "api.md").read_text(encoding="utf-8")


@pytest.fixture
def reference(monkeypatch):
    monkeypatch.syspath_prepend(DOCS / "site")
    return importlib.import_module("reference")


def test_every_public_name_has_an_entry(reference):
    texts, problems = reference.collect(INDEX)
    assert problems == []
    assert ".. autoclass:: SO3" in texts["reference/liegrad.groups.rst"]
    assert ".. autoclass:: SO3" not in texts["reference/liegrad.rst"]


def test_a_new_name_is_picked_up_and_must_be_documented(reference, monkeypatch):
    class Novelty(liegrad.Rn):  # it has only the docstring that it inherits
        __module__ = "liegrad.groups"

    monkeypatch.setattr(liegrad.groups, "Novelty", Novelty, raising=False)
    monkeypatch.setattr(liegrad.groups, "__all__", [*liegrad.groups.__all__, "Novelty"])
    texts, (undocumented, unlisted) = reference.collect(INDEX)
    assert ".. autoclass:: Novelty" in texts["reference/liegrad.groups.rst"]
    assert "Novelty is public, but has no docstring" in undocumented and "does not list it" in unlisted


def test_shapes_and_equations_of_a_docstring_are_not_taken_for_markup(reference):
    lines = ["Takes (*batch, 3) and `x`s.", "", "    a = b* c", "", "Args:", "    x: of size |u|."]
    reference.to_rst(None, "function", "f", None, None, lines)
    assert (
        "\n".join(lines)
        == "Takes (\\*batch, 3) and ``x``\\ s.\n\n::\n\n    a = b* c\n\nArgs:\n    x: of size \\|u\\|.\n"
    )


def test_an_unknown_latex_command_is_reported(reference):
    problems = []
    assert "<mfrac>" in importlib.import_module("pages").mathml(r"\frac{a}{b} \qquad \nosuch", problems)
    assert len(problems) == 1 and "nosuch" in problems[0]
