"""From the Markdown files to the site's pages.

README.md is the home page, and the tables under its heading "Documentation" are the navigation. Each script in
docs/examples/ gets a page with its docstring, its figure and its code. The LaTeX of a ```math block becomes MathML,
which browsers draw without a script or a network.
"""

import ast
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from latex2mathml.converter import convert

EXAMPLES = "examples/README.md"


def collect(root: Path) -> tuple[dict[str, str], list[str]]:
    """The text of each page by its path in the site, and what is wrong with the pages."""
    docs, problems = root / "docs", list[str]()
    readme = (root / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    texts = {page.relative_to(docs).as_posix(): page.read_text(encoding="utf-8") for page in docs.rglob("*.md")}
    texts["index.md"] = readme + navigation(readme)
    scripts = {script.stem: script for script in (docs / "examples").glob("*.py")}
    for path, text in texts.items():
        text = re.sub(r"\]\(((?:\.\./)*)\.\./README\.md", r"](\1index.md", text)
        folder = "" if path.startswith("examples/") else r"(?:\.\./)?examples/"
        text = re.sub(rf"\]\(({folder}\w+)\.py\)", r"](\1.md)", text)  # the example's page in place of its script
        texts[path] = re.sub(r"(?ms)^```math\n(.*?)\n```$", lambda block: mathml(block[1], problems), text)
    if scripts:
        listed = dict.fromkeys(re.findall(r"\]\((\w+)\.md\)", texts[EXAMPLES]))
        texts[EXAMPLES] += toctree(name for name in listed if name in scripts)
    return texts | {f"examples/{name}.md": example_page(script) for name, script in scripts.items()}, problems


def write(root: Path, texts: dict[str, str], folder: Path) -> None:
    """Fill `folder` with the pages, and with the figures and scripts that they link to."""
    shutil.copytree(root / "docs", folder, ignore=shutil.ignore_patterns("site", "__pycache__"))
    for path, text in texts.items():
        (folder / path).write_text(text, encoding="utf-8")


def toctree(entries: Iterable[str], caption: str = "") -> str:
    """The directive that puts pages into the sidebar, under the page that holds it."""
    return "\n".join(
        ["\n```{toctree}", ":hidden:", *([f':caption: "{caption}"'] if caption else []), *entries, "```\n"]
    )


def navigation(readme: str) -> str:
    """A section for each table, named by its first heading, with the pages that its first column links to."""
    sections = []
    for table in re.findall(r"(?m)(?:^\|.*\n)+", readme.partition("\n## Documentation\n")[2]):
        title, *cells = (row.split("|")[1].strip() for row in table.splitlines())
        links = re.findall(r"\[([^\]]+)\]\(([^)#]+)\.md\)", " ".join(cells))
        sections.append(toctree((f"{name} <{path}>" for name, path in links), title))
    return "".join(sections)


def example_page(script: Path) -> str:
    source = script.read_text(encoding="utf-8")
    module = ast.parse(source)
    title, _, text = (ast.get_docstring(module) or script.name).partition("\n")
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
    return (
        f"# {title.rstrip('.')}\n{text}\n\n![The script's figure](../figures/example-{script.stem}.png)\n\n"
        f"Download [{script.name}]({script.name}), or copy it from here.\n\n````python\n{code}\n````\n"
    )


def mathml(latex: str, problems: list[str]) -> str:
    r"""A block's equations, split at \qquad so that a narrow screen can put each on a line of its own."""
    markup = "".join(convert(" ".join(part.split()), display="block") for part in latex.split(r"\qquad"))
    problems += [f"Unknown LaTeX command {name} in {latex!r}." for name in re.findall(r"\\[a-zA-Z]+", markup)]
    return f'<div class="equations">{markup}</div>'
