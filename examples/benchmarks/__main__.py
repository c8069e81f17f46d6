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
    "intervals",
    "weights",
    "matrices",
    "shapes",
    "wide",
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

    # The page states its hardware once. A part that ran elsewhere states its own.
    setting = environment()
    if not names and setting not in _section("environment")[1]:
        print("The hardware or a version is new, so the old tables are cleared.")
        _rewrite("environment", setting)
        for name in NAMES:
            _rewrite(name, "Not yet measured in this setting.\n")
    own_setting = [] if setting in _section("environment")[1] else [setting]
    for name in names or NAMES:
        tables = importlib.import_module(f"{__package__}.{name}").run()
        _rewrite(name, "\n".join(own_setting + [table.markdown() for table in tables]))


def _section(name: str) -> re.Match[str]:
    text = PAGE.read_text(encoding="utf-8")
    section = re.search(f"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
    assert section is not None, f"{PAGE} has no section for {name}"
    return section


def _rewrite(name: str, body: str) -> None:
    section = _section(name)
    text, (start, end) = section.string, section.span(1)
    PAGE.write_text(f"{text[:start]}\n{body}\n{text[end:]}", encoding="utf-8")


if __name__ == "__main__":
    main()
