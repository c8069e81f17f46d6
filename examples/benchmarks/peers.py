"""Other tools for lp regression. Each returns its seconds and its predictions."""

import functools
import multiprocessing
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

Result = tuple[float, np.ndarray]

R_SCRIPT = """
suppressMessages(library(quantreg))
given <- commandArgs(TRUE)
table <- matrix(readBin(given[1], "double", file.size(given[1]) / 8),
                ncol = as.integer(given[2]), byrow = TRUE)
x <- table[, -1]; y <- table[, 1]
set.seed(as.integer(given[4]))
start <- Sys.time()
found <- suppressWarnings(eval(parse(text = given[3])))
cat(sprintf("%.17g", c(difftime(Sys.time(), start, units = "secs"), found)))
"""

R_SPARSE_SCRIPT = """
suppressMessages(library(quantreg))
folder <- commandArgs(TRUE)[1]
read <- function(name, type) {
  path <- file.path(folder, name)
  readBin(path, type, file.size(path))
}
x <- new("matrix.csr", ra = read("data", "double"), ja = read("indices", "integer"),
         ia = read("indptr", "integer"), dimension = read("shape", "integer"))
y <- read("y", "double")
for (room in 2 * length(x@ra) * 4^(0:5)) {  # Workspace that it does not need slows it.
  control <- list(tmpmax = room, nnzlmax = room, nsubmax = room)
  start <- Sys.time()
  fit <- try(suppressWarnings(rq.fit.sfn(x, y, control = control)), silent = TRUE)
  if (is.list(fit) && fit$ierr %in% c(0, 17)) break
}
cat(sprintf("%.17g", c(difftime(Sys.time(), start, units = "secs"), fit$coefficients)))
"""


@functools.cache
def r_version(package: str) -> str:
    """Return the version of a package of R, or nothing if it is absent."""
    if not shutil.which("Rscript"):
        return ""
    command = ["Rscript", "-e", f"cat(format(packageVersion('{package}')))"]
    return subprocess.run(command, capture_output=True, text=True).stdout


def in_r(X: np.ndarray, y: np.ndarray, code: str, seed: int = 0) -> Result | str:
    """Time some R on ``x``, which ends in ones, and ``y``. An error comes as text."""
    table = np.column_stack([y, X, np.ones(len(X))])
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "table"), Path(folder, "fit.R")
        table.tofile(data)
        script.write_text(R_SCRIPT)
        command = ["Rscript", script, data, str(table.shape[1]), code, str(seed)]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        is_singular = "singular" in done.stderr or "positive definite" in done.stderr
        return "singular matrix" if is_singular else " ".join(done.stderr.split())
    elapsed, *found = map(float, done.stdout.split())
    return elapsed, np.array(found)


def quantreg(X: np.ndarray, y: np.ndarray, method: str, seed: int) -> Result | str:
    """Time the median by ``rq.fit`` alone."""
    result = in_r(X, y, f"rq.fit(x,y,method='{method}')$coefficients", seed)
    if isinstance(result, str):
        return result
    return result[0], X @ result[1][:-1] + result[1][-1]


def quantreg_sfn(X: sparse.csr_array, y: np.ndarray) -> Result:
    """Time ``rq.fit.sfn`` alone, inside R, on a matrix that is already in its form."""
    X = sparse.hstack([X, sparse.csr_array(np.ones((len(y), 1)))], format="csr")
    integers = {"indices": X.indices + 1, "indptr": X.indptr + 1, "shape": X.shape}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in integers.items():
            np.asarray(values, dtype=np.int32).tofile(Path(folder, name))
        X.data.tofile(Path(folder, "data"))
        y.tofile(Path(folder, "y"))
        Path(folder, "fit.R").write_text(R_SPARSE_SCRIPT)
        command = ["Rscript", Path(folder, "fit.R"), folder]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
    elapsed, *coef = map(float, done.stdout.split())
    return elapsed, X @ np.array(coef)


def pyfixest(X: np.ndarray, y: np.ndarray, p: float) -> Result:
    import pyfixest

    frame = pd.DataFrame(X).add_prefix("x")
    formula = "y ~ " + " + ".join(frame.columns)
    frame["y"] = y
    # Its default standard errors would take longer than the fit.
    fit = functools.partial(pyfixest.quantreg, method="pfn", vcov="iid", seed=0)
    fit("y ~ x0", frame[:5000])  # Leaves out its compile time.
    start = time.perf_counter()
    model = fit(formula, frame)
    return time.perf_counter() - start, y - model.resid()


def statsmodels(X: np.ndarray, y: np.ndarray, p: float) -> Result:
    from statsmodels.regression.quantile_regression import QuantReg

    start = time.perf_counter()
    model = QuantReg(y, np.column_stack([X, np.ones(len(X))])).fit()
    return time.perf_counter() - start, model.predict()


def scikit_learn(X: np.ndarray, y: np.ndarray, p: float) -> Result:
    from sklearn.linear_model import QuantileRegressor

    start = time.perf_counter()
    model = QuantileRegressor(alpha=0).fit(X, y)
    return time.perf_counter() - start, model.predict(X)


def cvxpy(X: np.ndarray, y: np.ndarray, p: float) -> Result:
    import cvxpy as cp

    start = time.perf_counter()
    prediction = X @ cp.Variable(X.shape[1]) + cp.Variable()
    cp.Problem(cp.Minimize(cp.pnorm(y - prediction, p))).solve("CLARABEL")
    return time.perf_counter() - start, prediction.value


def _quietly(peer: Callable[..., Result], *arguments: object) -> Result | str:
    warnings.simplefilter("ignore")
    try:
        return peer(*arguments)
    except Exception as error:
        return f"{type(error).__name__}: {str(error).split('.')[0]}"


def within(limit: int, peer: Callable[..., Result], *arguments: object) -> Result | str:
    """Run a peer in a process of its own, and stop it after ``limit`` seconds."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_quietly, (peer, *arguments)).get(limit)
        except multiprocessing.TimeoutError:
            return f"stopped after {limit} s"
