"""The one rule for dropping a direction, on dense, sparse and Dask rows."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import MinMaxScaler, SplineTransformer, StandardScaler

from sklearn_lewis import (
    IncrementalLewisRegressor,
    LewisRegressor,
    LewisWeightSampler,
    LpRegressor,
    QuantileRegressor,
    lewis_weights,
    sensitivities,
)
from sklearn_lewis._linalg import _choice
from sklearn_lewis._linalg.sparse import _spare_columns
from sklearn_lewis.design import failure_curves
from sklearn_lewis.inference import coef_table
from tests.reference import loss_norm, plain_weights, with_ones
from tests.tables import dummies

N_ROWS, N_LEVELS = 5000, 50
RNG = np.random.default_rng(0)
CODES = np.arange(N_ROWS) % N_LEVELS
LEVELS = dummies(CODES).toarray()
F, G, NOISE = RNG.normal(size=(3, N_ROWS))
YEAR = RNG.integers(2018, 2024, N_ROWS) * 1.0


@pytest.fixture(params=["dense", "sparse", "dask", "sparse on dask"])
def table(request):
    """Return a function that puts columns after the dummies of 3 levels, or of 50."""
    is_sparse = "sparse" in request.param
    if is_sparse:
        request.getfixturevalue("any_size")

    def build(*columns, dtype=float):
        levels = LEVELS if is_sparse else dummies(CODES % 3).toarray()
        X = np.column_stack([levels, *columns]).astype(dtype)
        if "dask" in request.param:
            return da.from_array(X, (N_ROWS // 2, -1))
        return sparse.csr_array(X) if is_sparse else X

    build.n_levels = N_LEVELS if is_sparse else 3
    return build


def fitted_norm(model, X, y):
    return loss_norm(y - np.asarray(model.fit(X, y).predict(X)), getattr(model, "p", 1))


def test_whole_numbers_carry_no_rounding(table):
    raw = table(YEAR, YEAR**2, dtype=np.float32)
    centred = table(YEAR - 2020, (YEAR - 2020) ** 2)
    assert_allclose(*(lewis_weights(X, 3).weights for X in (raw, centred)), rtol=3e-8)
    y = (YEAR - 2020) ** 2 + NOISE
    norms = [fitted_norm(LpRegressor(1), X, y) for X in (raw, centred)]
    assert norms[0] == pytest.approx(norms[1], rel=1e-8)


def test_a_column_of_halves_does_not_lend_its_rounding_to_whole_ones():
    X = np.c_[np.ones(N_ROWS), YEAR, YEAR**2, YEAR / 2].astype(np.float32)
    expected = plain_weights(np.vander(YEAR - 2020, 3), 4)
    assert_allclose(lewis_weights(X, 4).weights, expected, rtol=2e-8)


def test_designs_see_whole_numbers_as_exact():
    X = np.vander([2019, 2020, 2021, 2022], 3).astype(np.float32)
    assert_allclose(failure_curves(X, [np.ones(4)], [1, 2]).rank_loss, [[0, 1]])


def test_a_rounded_multiple_counts_once_in_the_weights(table):
    f = F.astype(np.float32)
    found = lewis_weights(table(f, np.float32(0.3) * f, dtype=np.float32), 3)
    assert found.rank == table.n_levels + 1
    assert_allclose(found.weights, lewis_weights(table(f), 3).weights, rtol=1e-5)


def test_new_rows_that_break_a_rounded_dependence_are_outside_the_span(table):
    X, broken = (table(F, 0.3 * F + shift, dtype=np.float32) for shift in (0, 1))
    sampler = LewisWeightSampler(3).fit(X)
    assert_allclose(sampler.score_samples(X), sampler.weights_, rtol=1e-5)
    assert_allclose(sampler.score_samples(broken), 1)


def test_a_float32_product_keeps_the_rank_of_its_factors():
    rng = np.random.default_rng(1)
    left, right = (rng.standard_normal(s, np.float32) for s in [(900, 40), (40, 90)])
    assert lewis_weights(left @ right, 2).rank == 40


@pytest.mark.parametrize("dummy", [1, 0.1])
def test_the_cut_off_does_not_grow_with_the_levels(never_dense, dummy):
    rng, codes = np.random.default_rng(1), np.arange(12_000) % 4000
    # Within a level it varies by some ten steps of a float32.
    height = 1500 + rng.normal(size=4000)[codes] + 1.5e-3 * rng.normal(size=12_000)
    X = sparse.hstack([dummies(codes, dummy), height[:, None]], "csr", np.float32)
    assert lewis_weights(X, 2).rank == 4001


MODELS = [
    LpRegressor(),
    QuantileRegressor(alpha=0),
    LewisRegressor(p=2, n_samples=1500, random_state=0),
    IncrementalLewisRegressor(p=2, n_samples=N_ROWS),
]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_a_float32_fit_is_that_of_the_same_numbers_in_float64(table, model):
    latitude = 40.7 + F / 100
    X = table(latitude, latitude**2, dtype=np.float32)
    stored = np.c_[latitude, latitude**2].astype(np.float32).astype(float)
    plain = table(stored[:, 0] - 40.7, stored[:, 1] - 81.4 * stored[:, 0] + 40.7**2)
    y = F**2 + NOISE / 10
    best = fitted_norm(LpRegressor(getattr(model, "p", 1)), plain, y)
    assert fitted_norm(model, X, y) == pytest.approx(best, rel=2e-5)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
def test_the_rounding_of_a_float32_total_is_no_feature(table, model):
    """As one, it would get coefficients of some 1e5, and ruin any other prediction."""
    f, g, y = np.float32(F), np.float32(G), F + NOISE
    X, other = (table(f, g, f + g + shift, dtype=np.float32) for shift in (0, 1e-3))
    best = fitted_norm(LpRegressor(getattr(model, "p", 1)), table(f, g), y)
    assert fitted_norm(model, X, y) == pytest.approx(best, rel=1e-4)
    assert_allclose(model.predict(other), model.predict(X), atol=1e-2)


@pytest.mark.parametrize("p", [1, 2, 4, np.inf])
def test_only_the_float32_rounding_that_says_something_of_y_is_fitted(table, p):
    f, g, latitude = np.float32(F), np.float32(G), 40.7 + NOISE / 100
    X = table(f, g, f + g, latitude, latitude**2, dtype=np.float32)
    model = LpRegressor(p).fit(X, NOISE**2 + np.sin(np.arange(N_ROWS)) / 10)
    assert model.rank_ == table.n_levels + 4 and model.dual_gap_ < 1e-8
    assert model.coef_[-1] == pytest.approx(1e4, rel=0.6)  # The curvature of y.


def test_a_table_has_no_errors_for_a_float32_total_and_its_parts(table):
    f, g = np.float32(F), np.float32(G)
    X, y = table(YEAR, f, g, f + g, dtype=np.float32), F + NOISE
    with pytest.warns(UserWarning, match="not identified"):
        found, right = (
            coef_table(LpRegressor().fit(own, y), own, y).standard_error
            for own in (X, table(YEAR, f, g))
        )
    assert np.isnan(found[-3:]).all()
    assert found[-4] == pytest.approx(right[-3], rel=1e-5)


START = 1.7e15 + RNG.integers(10**12, size=N_ROWS)
HUGE_CODES = np.where(np.arange(N_ROWS) < 3, 9.97e36, [F, G])
UNRESOLVED = {
    "whole numbers": (START, START + (F > 0)),
    "codes for missing values": tuple(HUGE_CODES),
}


@pytest.mark.parametrize("kind", UNRESOLVED)
def test_a_direction_beyond_rounding_is_not_dropped_in_silence(table, kind):
    X, first = table(*UNRESOLVED[kind]), table.n_levels
    with pytest.warns(
        UserWarning, match=f"columns {first}, {first + 1} is more.*Centre"
    ):
        lewis_weights(X, 4)
    with pytest.warns(ConvergenceWarning, match=f"columns {first}, {first + 1} depend"):
        assert LpRegressor().fit(X, NOISE).dual_gap_ == np.inf


@pytest.mark.parametrize("code", [1e20, 9.97e36])
@pytest.mark.parametrize("form", [sparse.csr_array, np.array])
def test_huge_codes_are_seen_among_many_exact_dependences(monkeypatch, form, code):
    monkeypatch.setattr(_choice, "is_mostly_zeros", lambda rows: form is not np.array)
    numbers = np.c_[F, G] * (CODES < 10)[:, None]
    numbers[:3] = code
    X = form(np.c_[LEVELS, dummies(CODES % 25).toarray(), numbers])
    with pytest.warns(ConvergenceWarning, match="no proven gap"):
        LpRegressor().fit(X, NOISE)


def test_a_code_that_float64_resolves_keeps_its_direction_in_float32():
    X = np.where(np.arange(N_ROWS) < 3, 999_999_999, [F, G]).T.astype(np.float32)
    assert lewis_weights(X, 4).rank == 2


@pytest.mark.parametrize("lazy", [False, True])
def test_warnings_name_the_columns_of_a_frame(lazy):
    frame = pd.DataFrame({"f": F, "start": START, "end": START + (F > 0)})
    X = pytest.importorskip("dask.dataframe").from_pandas(frame, 2) if lazy else frame
    with pytest.warns(ConvergenceWarning, match="columns 'start', 'end' depend"):
        QuantileRegressor(alpha=0).fit(X, NOISE)
    with pytest.warns(UserWarning, match="columns 'start', 'end' is more"):
        sensitivities(X, 2, rows=[0])
    with pytest.warns(UserWarning, match="columns 'start', 'end'"):
        LewisRegressor(n_samples=300).fit(X, NOISE)


@pytest.mark.parametrize(
    "columns",
    [(2005 + np.round(5 * F))[:, None] ** np.arange(1, 8), 1e15 + 0.5 + F / 2],
    ids=["powers", "offset"],
)
def test_rounding_that_may_hide_a_direction_is_warned_of(table, columns):
    with pytest.warns(ConvergenceWarning, match="no proven gap.*Centre the columns"):
        LpRegressor().fit(table(columns), NOISE)


@pytest.mark.parametrize("outlier", [0, 1e9])
def test_a_last_bit_is_dropped_unless_it_says_something_of_y(table, outlier):
    X, y = table(F, np.where(G > 0, np.nextafter(F, 9), F)), NOISE.copy()
    y[0] += outlier
    assert LpRegressor(1).fit(X, y).dual_gap_ < 1e-8
    with pytest.warns(ConvergenceWarning, match="no proven gap"):
        LpRegressor(1).fit(X, y + (G > 0))


def test_a_last_bit_that_explains_a_small_table_is_warned_of():
    f, is_up = 1 + RNG.random(20), np.arange(20) % 2
    with pytest.warns(ConvergenceWarning, match="no proven gap"):
        LpRegressor().fit(np.c_[f, f + is_up * 2.0**-52], is_up + NOISE[:20] / 20)


HOUR = RNG.integers(24, size=(N_ROWS, 1))
PLAIN_DEPENDENCES = {
    "a sum": np.c_[F, G, F + G],
    "a sum in 15 digits": np.char.mod("%.15g", np.c_[F, G, F + G]).astype(float),
    "copies of a column with tiny values": np.exp(-((20 * np.c_[F, F]) ** 2)),
    "standardised dummies": StandardScaler().fit_transform(
        dummies(HOUR[:, 0]).toarray()
    ),
    "a year, raw and rescaled": np.c_[
        YEAR, MinMaxScaler().fit_transform(YEAR[:, None])
    ],
    "splines": SplineTransformer().fit_transform(F[:, None]),
    "splines of the hour": SplineTransformer().fit_transform(HOUR),
}


@pytest.mark.parametrize("kind", PLAIN_DEPENDENCES)
def test_plain_dependences_give_no_warning(table, kind):
    columns, y = PLAIN_DEPENDENCES[kind], np.sin(HOUR[:, 0]) + F + NOISE
    X, fewer = table(columns), table(columns[:, :-1])
    model = LpRegressor()
    assert fitted_norm(model, X, y) == pytest.approx(
        fitted_norm(LpRegressor(), fewer, y)
    )
    assert model.dual_gap_ < 1e-8
    assert (
        lewis_weights(X, 2).rank == model.rank_ == table.n_levels + columns.shape[1] - 1
    )


def wide_table(n_kinds, slopes):
    """Return 10,500 levels, 100 that they are nested in, and a slope for each kind."""
    codes, kinds = np.arange(len(slopes)) % 10_500, np.arange(len(slopes)) % n_kinds
    parts = dummies(codes), dummies(codes % 100), dummies(kinds), dummies(kinds, slopes)
    return sparse.hstack(parts, format="csr")


@pytest.mark.slow
@pytest.mark.parametrize("n_kinds", [11, 47])
def test_doubtful_columns_do_not_make_a_table_too_wide(never_dense, n_kinds):
    rng = np.random.default_rng(1)
    seconds, y = rng.integers(3600, size=31_500) * 1.0, rng.normal(size=31_500)
    raw, centred = (wide_table(n_kinds, seconds + start) for start in (1.7e9, 0))
    norms = [fitted_norm(LpRegressor(), X, y) for X in (raw, centred)]
    assert norms[0] == pytest.approx(norms[1], rel=1e-8)
    assert lewis_weights(raw, 2, tol=1e-4).rank == 10_500 + 2 * n_kinds - 1


def test_tiny_entries_do_not_make_a_table_too_wide(never_dense):
    bump = np.exp(-((20 * np.random.default_rng(1).normal(size=(21_000, 1))) ** 2))
    X = sparse.hstack([dummies(np.arange(21_000) % 10_500), bump], format="csr")
    assert LpRegressor().fit(X, np.arange(21_000.0)).rank_ == 10_501


def test_more_doubtful_columns_than_memory_allows_are_named(monkeypatch):
    monkeypatch.setattr(_spare_columns, "_MOST_WEAK_FLOATS", 0)
    X = wide_table(47, 1.7e9 + np.arange(31_500) % 3600)
    with pytest.raises(ValueError, match=r"nearly repeat others.*Centre"):
        LpRegressor().fit(X, np.arange(31_500.0))


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_the_highest_raw_power_has_the_error_of_the_centred_one(table, degree):
    year = np.round(2005 + 8 * F)[:, None]
    dtype = np.float32 if degree == 2 else float
    errors = []
    for X in (
        table((year - origin) ** np.arange(1, degree + 1), dtype=dtype)
        for origin in (0, 2005)
    ):
        with pytest.warns(UserWarning, match="not identified"):
            errors.append(
                coef_table(LpRegressor().fit(X, NOISE), X, NOISE).standard_error
            )
    # The intercept is a prediction for the year 0, whose error dwarfs any dependence.
    assert (
        np.isnan(errors[0][1:-degree]).all() and np.isfinite(errors[0][-degree:]).all()
    )
    assert errors[0][-1] == pytest.approx(errors[1][-1], rel=1e-3)


def test_the_target_is_judged_in_float64_beside_a_float32_table():
    sampler = LewisWeightSampler(2, use_target=True, fit_intercept=True)
    sampler.fit(F[:, None].astype(np.float32), 1e9 + NOISE)
    expected = plain_weights(with_ones(np.c_[F, NOISE]), 2)
    assert_allclose(sampler.weights_, expected, rtol=1e-5)
