"""The public names, their docstrings, and the code in the docs."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pytest
from numpydoc.docscrape import NumpyDocString

import sklearn_lewis
from sklearn_lewis import datasets, design, diagnostics, inference, metrics, polytope

ROOT = Path(__file__).parents[1]
MODULES = datasets, design, diagnostics, inference, metrics, polytope
PUBLIC = {
    f"{module.__name__}.{name}".removeprefix("sklearn_lewis."): getattr(module, name)
    for module in (sklearn_lewis, *MODULES)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def documented_callables():
    for name, member in PUBLIC.items():
        if not hasattr(member, "__dataclass_fields__"):
            yield pytest.param(member, id=name)
        for attribute in vars(member) if inspect.isclass(member) else ():
            method = getattr(member, attribute, None)
            if inspect.isroutine(method) and not attribute.startswith(("_", "set_")):
                yield pytest.param(method, id=f"{name}.{attribute}")


@pytest.mark.parametrize("function", list(documented_callables()))
def test_docstrings_follow_the_signatures(function):
    documented = NumpyDocString(inspect.getdoc(function))["Parameters"]
    parameters = dict(inspect.signature(function).parameters)
    parameters.pop("self", None)
    assert [entry.name.lstrip("*") for entry in documented] == list(parameters)
    for entry, parameter in zip(documented, parameters.values(), strict=True):
        if parameter.default is not parameter.empty:
            default = entry.type.split("default=")[1]
            found = np.nan if default == "numpy.nan" else ast.literal_eval(default)
            assert found is parameter.default or found == parameter.default


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_and_a_place_in_the_docs(name):
    assert ">>>" in PUBLIC[name].__doc__
    assert f"   {name}\n" in (ROOT / "doc" / "api.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page.parent == ROOT else pytest.mark.slow)
        for page in [ROOT / "README.md", *sorted(ROOT.glob("doc/*.md"))]
        if "```python" in page.read_text(encoding="utf-8")
    ],
    ids=lambda page: page.name,
)
def test_the_code_in_the_docs_runs_without_a_warning(page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    assert blocks
    exec("\n".join(blocks), {})
