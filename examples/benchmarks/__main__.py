"""Rerun the benchmarks, and rewrite their tables and pictures in ``doc/``."""

import argparse
import importlib
import re
import warnings
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from . import picture
from .common import DOC, environment

PAGE = DOC / "benchmarks.md"

# The module and the function behind each table of the page.
QUESTIONS = {
    "search": ("search", "speed"),
    "scores": ("search", "scores"),
    "glms": ("exact", "speed"),
    "crossed": ("exact", "crossed"),
    "wrapping": ("wrappers", "speed"),
    "uniform": ("sampling", "beside_uniform"),
    "intervals": ("intervals", "coverage"),
    "median": ("regression", "median"),
    "categories": ("categories", "medians"),
    "every_p": ("regression", "beside_least_squares"),
    "scaling": ("scaling", "growth"),
    "weights": ("weights", "of_the_flights"),
    "sketch": ("wide", "beside_exact"),
    "designs": ("designs", "beside_pydoe3"),
    "polytopes": ("polytopes", "beside_hopsy"),
}

# The modules that have a function `details`, whose tables are only printed.
TOPICS = [
    "search",
    "exact",
    "wrappers",
    "top_ups",
    "sampling",
    "regression",
    "categories",
    "quantiles",
    "shapes",
    "ways_in",
    "scaling",
    "weights",
    "wide",
    "designs",
    "walks",
]


def main() -> None:
    parser = argparse.ArgumentParser("python -m examples.benchmarks", None, __doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(QUESTIONS)}")
    parser.add_argument(
        "--details",
        nargs="+",
        choices=TOPICS,
        default=[],
        metavar="TOPIC",
        help=f"print the further tables of any of {', '.join(TOPICS)}",
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(QUESTIONS):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")

    # The excess and the scores show how far scikit-learn's solvers have got.
    warnings.filterwarnings("ignore", category=ConvergenceWarning, module=r"sklearn\.")
    if options.names or not options.details:
        _rewrite_tables(options.names)
    for topic in options.details:
        tables = _run(topic, "details")
        print("", environment(), *(table.markdown() for table in tables), sep="\n")


def _run(module: str, function: str) -> Any:
    return getattr(importlib.import_module(f"{__package__}.{module}"), function)()


def _rewrite_tables(names: list[str]) -> None:
    """Measure these tables of the page again, or all of them if none is named."""
    # The page states its hardware once. A table that ran elsewhere states its own.
    setting = environment()
    if not names and setting not in _section("environment")[1]:
        print("The hardware or a version is new, so the old tables are cleared.")
        _rewrite("environment", setting)
        for name in QUESTIONS:
            _rewrite(name, "Not yet measured in this setting.\n")
    own_setting = [] if setting in _section("environment")[1] else [setting]
    for name in names or QUESTIONS:
        table = _run(*QUESTIONS[name]).markdown()
        command = f"The command is `python -m examples.benchmarks {name}`.\n"
        _rewrite(name, "\n".join([table, command, *own_setting]))
    picture.draw(lambda name: _section(name)[1])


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
