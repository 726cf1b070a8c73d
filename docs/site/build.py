"""Build the site in build/site. Any warning, such as a broken link, fails the build. Run it through scripts/docs.

The manual is plain Markdown. This script copies it to build/pages, adds the generated pages there, and runs Sphinx.
"""

import shutil
import sys
from pathlib import Path

import pages
import reference
from sphinx.cmd.build import main as sphinx

ROOT = Path(__file__).resolve().parents[2]


def main() -> int:
    source, site = ROOT / "build" / "pages", ROOT / "build" / "site"
    for folder in (source, site):
        shutil.rmtree(folder, ignore_errors=True)
    texts, problems = pages.collect(ROOT)
    generated, missing = reference.collect(texts[reference.INDEX])
    pages.write(ROOT, texts | generated, source)
    options = ["--quiet", "--fail-on-warning", "--doctree-dir", source / ".doctrees"]
    failed = sphinx([*map(str, [*options, "--conf-dir", ROOT / "docs" / "site", source, site])])
    for problem in problems + missing:
        print(f"WARNING: {problem}", file=sys.stderr)
    if failed or problems or missing:
        print("The site has warnings. Mend them in README.md, docs/ or the docstrings.", file=sys.stderr)
        return 1
    print(f"Open {(site / 'index.html').as_uri()}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
