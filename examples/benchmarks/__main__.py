"""Rerun the benchmarks, and rewrite their tables and pictures in ``doc/``."""

import argparse
import importlib
import re

from .common import DOC, environment

NAMES = [
    "regression",
    "categories",
    "quantiles",
    "sampling",
    "top_ups",
    "glms",
    "search",
    "weights",
    "matrices",
    "shapes",
    "scaling",
    "designs",
    "polytopes",
    "walks",
]


PAGE = DOC / "benchmarks.md"


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.benchmarks", None, __doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; or all")
    names = parser.parse_args().names
    if unknown := set(names) - set(NAMES):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")

    # The page states its hardware once, so tables from elsewhere must not stay.
    if (setting := environment()) not in PAGE.read_text(encoding="utf-8"):
        print("The hardware or a version is new, so the old tables are cleared.")
        _rewrite("environment", setting)
        for name in NAMES:
            _rewrite(name, "Not yet measured in this setting.\n")
    for name in names or NAMES:
        tables = importlib.import_module(f"{__package__}.{name}").run()
        _rewrite(name, "\n".join(table.markdown() for table in tables))


def _rewrite(name: str, body: str) -> None:
    text = PAGE.read_text(encoding="utf-8")
    section = re.search(f"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
    assert section is not None, f"{PAGE} has no section for {name}"
    start, end = section.span(1)
    PAGE.write_text(f"{text[:start]}\n{body}\n{text[end:]}", encoding="utf-8")


if __name__ == "__main__":
    main()
