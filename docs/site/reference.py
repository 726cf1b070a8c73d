"""The API reference: a page for each public module, generated from docstrings.

docs/reference/api.md says which modules are public, and each module's `__all__` says which of its names are.
"""

import importlib
import inspect
import re
import sys
from typing import Any

from pages import toctree
from sphinx.pycode import ModuleAnalyzer

INDEX = "reference/api.md"
CODE = r"(``.+?``|`[^`]+`)"
entries: dict[str, str] = {}
"""For each public name, the path under which the reference shows it."""


def collect(index: str) -> tuple[dict[str, str], list[str]]:
    """The reference's pages by their paths, with the index linked to them, and the names that lack an entry."""
    modules, problems = public_names(index), []
    homes: dict[int, str] = {}  # an object that several modules export is shown once, in the most specific of them
    for module in sorted(modules, key=len, reverse=True):
        for name, value in modules[module].items():
            entries[name] = homes.setdefault(id(value), f"{module}.{name}")
            if not docstring(name, value):
                problems.append(f"{module}.{name} is public, but has no docstring to make its reference entry from.")
            if not re.search(rf"`(\w+\.)*{name}\b", index):
                problems.append(f"{module}.{name} is public, but docs/{INDEX} does not list it.")
    texts = {f"reference/{module}.rst": module_page(module, names, homes) for module, names in modules.items()}
    return texts | {INDEX: linked(index, modules) + toctree(modules)}, problems


def public_names(index: str) -> dict[str, dict[str, Any]]:
    """The objects of each public module. A module without `__all__` has those that its row of the index names."""
    modules = {}
    for path, row in [("liegrad", ""), *re.findall(r"(?m)^\| `(liegrad\.[\w.]+)` \|([^|]*)", index)]:
        module = importlib.import_module(path)
        values = {name: getattr(module, name) for name in getattr(module, "__all__", re.findall(r"`(\w+)", row))}
        modules[path] = {name: value for name, value in values.items() if not inspect.ismodule(value)}
    return modules


def is_ours(value: Any) -> bool:
    """Whether `value` is a class or function of the package, and not an alias or a constant."""
    return hasattr(value, "__qualname__") and value.__module__.startswith("liegrad")


def docstring(name: str, value: Any) -> str:
    """The text that was written for a name. An inherited one, or the one that a dataclass makes up, does not count."""
    if is_ours(value):
        return "" if not value.__doc__ or value.__doc__.startswith(f"{name}(") else value.__doc__
    holders = [path for path, module in sys.modules.items() if path.startswith("liegrad") and name in vars(module)]
    found = (ModuleAnalyzer.for_module(path).find_attr_docs().get(("", name), []) for path in holders)
    return " ".join(next(filter(None, found), []))


def module_page(module: str, values: dict[str, Any], homes: dict[int, str]) -> str:
    names = sorted(values, key=str.lower)
    summary = (inspect.getdoc(sys.modules[module]) or "").partition("\n\n")[0]
    parts = [
        f"{module}\n{'=' * len(module)}",
        f".. py:module:: {module}",
        f"{inline_rst(summary)} The examples assume ``import torch``.",
        ", ".join(f":py:obj:`~{homes[id(values[name])]}`" for name in names),
    ]
    for name in (name for name in names if homes[id(values[name])] == f"{module}.{name}"):
        if not is_ours(values[name]):
            parts.append(f".. py:data:: {name}\n\n   {inline_rst(docstring(name, values[name]))}")
        elif inspect.isclass(values[name]):
            parts.append(f".. autoclass:: {name}\n   :members:")
        else:
            parts.append(f".. autofunction:: {name}")
    return "\n\n".join(parts) + "\n"


def linked(index: str, modules: dict[str, Any]) -> str:
    """The index, with the names in its tables of names and of packages linked to their entries."""

    def link(code: re.Match[str]) -> str:
        if code[0].strip("`") in modules:
            return f"[{code[0]}]({code[0].strip('`')}.rst)"
        return f"[{code[0]}](#{entries[code[1]]})" if code[1] in entries else code[0]

    def table(rows: re.Match[str]) -> str:
        return re.sub(r"\[[^\]]*\]\([^)]*\)|`(\w*)[^`]*`", link, rows[0])

    return re.sub(r"(?m)^\| (?:Name|Package) \|.*\n(?:\|.*\n)+", table, index)


def inline_rst(text: str) -> str:
    """Plain text, with code in single or double backticks, as reStructuredText. Public names become links."""
    parts = re.split(CODE, text)
    parts[::2] = [re.sub(r"([*|]|_\b)", r"\\\1", part) for part in parts[::2]]
    for i in range(1, len(parts), 2):
        code = parts[i].strip("`")
        plain_word = code.isalpha() and code.islower()  # such as `energy`, which may as well be an argument
        unambiguous = code in entries and (not plain_word or entries[code] == f"liegrad.{code}")
        before, after = (r"\ " if side.strip(" \n(),.:;") else "" for side in (parts[i - 1][-1:], parts[i + 1][:1]))
        parts[i] = before + (f":py:obj:`~{entries[code]}`" if unambiguous else f"``{code}``") + after
    return "".join(parts)


def to_rst(app: Any, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Rewrite a docstring in place. An indented paragraph is shown as it stands, and so is a doctest."""
    paragraphs, in_section = [], False
    for paragraph in "\n".join(lines).split("\n\n"):
        if not paragraph.startswith(" "):
            in_section = bool(re.match(r"[A-Z]\w+:\n ", paragraph))
        if ">>> " in paragraph:
            paragraphs.append(paragraph)
        elif paragraph.startswith(" ") and not in_section:
            paragraphs.append(f"::\n\n{paragraph}")
        else:
            paragraphs.append(inline_rst(paragraph))
    lines[:] = [*"\n\n".join(paragraphs).split("\n"), ""]
