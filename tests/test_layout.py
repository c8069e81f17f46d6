"""The direction of imports, the names of classes, and what importing does."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path
    for path in sorted((ROOT / "sklearn_lewis").rglob("*.py"))
}

# From the bottom up. Names on one line must not import each other.
LAYERS = """
    _types _warnings _plotting
    _progress _rows
    _draw _objective
    _linalg
    _weights _regression _glm
    _input
    _sampling
    _base _state _callbacks
    _lewis _sampler _linear_model _quantile _glm_models _sensitivities
    _wrapping
    _meta_estimator
    _sampled_fit
    _regressor _classifier _incremental
    _search
    metrics datasets diagnostics polytope design inference
    __init__.py
""".splitlines()


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imported_names(path):
    """Yield each full name, those imported inside functions too."""
    package = ".".join(path.parent.relative_to(ROOT).parts)
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            module = importlib.util.resolve_name(relative, package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imported_modules(path):
    return {
        name if name in MODULES else name.rpartition(".")[0]
        for name in imported_names(path)
        if name.startswith("sklearn_lewis.")
    }


def part_of(module):
    return [*module.split("."), "__init__.py"][1]


def height(module):
    return next(i for i, line in enumerate(LAYERS) if part_of(module) in line.split())


@pytest.mark.parametrize("module", MODULES)
def test_imports_point_down_and_use_only_what_a_layer_offers(module):
    for other in imported_modules(MODULES[module]):
        if part_of(other) != part_of(module):
            assert height(other) < height(module), other
            assert other.count(".") == 1, other
    for name in imported_names(MODULES[module]):
        assert name.startswith("sklearn_lewis.") or not re.search(r"\._", name), name


def test_no_modules_import_each_other_in_a_cycle():
    graph = {module: imported_modules(path) for module, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_no_two_classes_share_a_name():
    counts = Counter(
        node.name.lstrip("_")
        for path in MODULES.values()
        for node in nodes(path)
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.slow
def test_importing_does_no_work():
    own = [module for module in MODULES if not module.endswith("_input._dask")]
    code = f"""
import importlib, sys, threading, tracemalloc
import narwhals.stable.v2, scipy.optimize, sklearn.ensemble, sklearn.neural_network
import sklearn.compose, sklearn.dummy, sklearn.linear_model, sklearn.pipeline
tracemalloc.start()
for module in {own}:
    importlib.import_module(module)
held, peak = tracemalloc.get_traced_memory()
optional = set(sys.modules).intersection(["dask", "matplotlib"])
print(peak - held, threading.active_count(), *optional)
"""
    run = [sys.executable, "-c", code]
    done = subprocess.run(run, capture_output=True, text=True, timeout=120, cwd=ROOT)
    spike, *rest = done.stdout.split()
    assert int(spike) < 4e6  # Compiling a file takes about 1 MB.
    assert rest == ["1"]


def test_solvers_seldom_ask_which_kind_of_rows_they_have():
    kinds = r"isinstance\([^()]*, (Dense|Sparse)|issparse\(|is_dask\(|\.is_lazy"
    folders = "_regression", "_weights", "_sampling"
    texts = (
        path.read_text(encoding="utf-8")
        for module, path in MODULES.items()
        if part_of(module) in folders
    )
    assert 0 < len(re.findall(kinds, "".join(texts))) <= 8
