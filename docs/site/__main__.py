"""Gather the pages, generate the others, and run Sphinx, for which any warning is an error."""

import shutil
import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from . import pages

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
OUT = ROOT / "build" / "manual"


def main() -> int:
    if not all(map(find_spec, ("sphinx", "myst_parser", "furo", "griffe"))):
        sys.exit('The site needs the extra docs. Install it with: pip install -e ".[docs]"')
    from . import reference, scenarios

    sources = pages.gather(ROOT)
    pages.add_below(sources, "docs/reference.md", reference.pages(ROOT))
    pages.add_below(sources, "docs/scenarios.md", scenarios.pages())
    sources["docs/scenarios.md"] = scenarios.with_links(str(sources["docs/scenarios.md"]))
    status = build(sources, OUT)
    print("The warnings above fail the build." if status else f"The manual is {OUT / 'index.html'}")
    return status


def build(sources: pages.Sources, out: Path) -> int:
    """Replace `out` with the site of these sources, and return Sphinx's exit status."""
    from sphinx.cmd.build import build_main

    shutil.rmtree(out, ignore_errors=True)
    with TemporaryDirectory() as scratch:
        pages.write(sources, folder := Path(scratch, "source"))
        folders = "--conf-dir", HERE, "--doctree-dir", Path(scratch, "trees"), folder, out
        return build_main(["--fail-on-warning", "--quiet", "--jobs", "auto", *map(str, folders)])


if __name__ == "__main__":
    sys.exit(main())
