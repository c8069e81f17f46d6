"""Rerun the benchmarks, and rewrite their tables and pictures in ``doc/``."""

import argparse
import importlib
import re
from pathlib import Path

from .common import DOC, environment

NAMES = [
    "regression",
    "categories",
    "quantiles",
    "sampling",
    "top_ups",
    "weights",
    "matrices",
    "scaling",
    "designs",
    "polytopes",
    "walks",
]


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.benchmarks", None, __doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; or all")
    parser.add_argument("--blocks", type=Path, help="a CSV file of sensor blocks")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")

    for name in options.names or NAMES:
        module = importlib.import_module(f"{__package__}.{name}")
        tables = module.run(options.blocks) if name == "designs" else module.run()
        parts = [environment(*module.PEERS), *(table.markdown() for table in tables)]
        page = DOC / "benchmarks.md"
        text = page.read_text(encoding="utf-8")
        section = re.search(f"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        assert section is not None, f"{page} has no section for {name}"
        start, end = section.span(1)
        body = "\n".join(["", *parts, ""])
        page.write_text(text[:start] + body + text[end:], encoding="utf-8")


if __name__ == "__main__":
    main()
