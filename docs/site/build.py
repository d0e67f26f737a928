"""Builds the manual's site in ``build/manual/html``. Any warning of Sphinx's fails the build.

The pages, the notebooks and the generated reference are first gathered in one folder, laid out as
the repository is, so that the links which work between the files also work on the site. No example
is run: pages and notebooks show their stored outputs. Usage::

    python -m docs.site.build
"""

import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import build_main

from docs.site import reference

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
SOURCE, HTML = ROOT / "build" / "manual" / "source", ROOT / "build" / "manual" / "html"

COPIED = ["CONTRIBUTING.md", "LICENSES/README.md", "docs/*.md", "docs/*.png", "notebooks/*.ipynb"]

#: The sections along the top of the site. Each has its list of pages in ``sections/``.
NAVIGATION = """
```{toctree}
:hidden:

guides
notebooks
reference
evidence
development
```
"""


def gather() -> None:
    """Fill the folder that Sphinx reads. The README is the site's first page."""
    shutil.copytree(HERE / "sections", SOURCE)
    for path in (path for pattern in COPIED for path in ROOT.glob(pattern)):
        copy = SOURCE / path.relative_to(ROOT)
        copy.parent.mkdir(exist_ok=True)
        shutil.copy(path, copy)
    readme = (ROOT / "README.md").read_text("utf-8")
    (SOURCE / "index.md").write_text(readme + NAVIGATION, "utf-8")
    (SOURCE / "reference").mkdir()
    for name, text in reference.pages().items():
        (SOURCE / "reference" / f"{name}.rst").write_text(text, "utf-8")


def main() -> int:
    # Sphinx does not repeat the warnings of a cached page, so every build starts afresh.
    shutil.rmtree(SOURCE.parent, ignore_errors=True)
    gather()
    options = ["--quiet", "--fail-on-warning", "--doctree-dir", str(SOURCE.parent / "doctrees")]
    status = build_main([*options, "--conf-dir", str(HERE), str(SOURCE), str(HTML)])
    if status == 0:
        print(f"Open {HTML / 'index.html'} in a browser.")
    return status


if __name__ == "__main__":
    sys.exit(main())
