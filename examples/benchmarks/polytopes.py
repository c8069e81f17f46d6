"""Effective samples a CPU second, beside hopsy."""

import time
from collections.abc import Callable
from typing import Any

import arviz
import cobra
import hopsy
import numpy as np

from sklearn_lewis.polytope import sample_polytope

from .common import Table, times

N_SAMPLES, N_CHAINS = 20_000, 4


def beside_hopsy() -> Table:
    table = Table(
        "How fast are points from a polytope?",
        f"Each tool draws {N_SAMPLES:,} points, and its time includes the set-up. A "
        "rate is the effective sample size of the worst variable, by ArviZ, per "
        f"second of CPU time. hopsy rounds the polytope and runs {N_CHAINS} chains of "
        "coordinate hit-and-run, with the best thinning among n, n^2 / 6 and n^2 in n "
        "dimensions. The last column is the largest difference between the two tools' "
        "means, in standard errors. Figures are medians of 3 runs in turn.",
        [
            "Polytope",
            "Dimension",
            "Our rate",
            "hopsy's rate",
            "Ratio",
            "Means differ",
        ],
    )
    for name, problem in {
        "Birkhoff, 5 x 5": _birkhoff(),
        "E. coli core": _coli(),
    }.items():
        runs = np.array([_compare(*problem, seed) for seed in range(3)])
        dimension, ours, theirs, distance = np.median(runs, axis=0)
        rates = f"{ours:,.0f}", f"{theirs:,.0f}", times(ours / theirs)
        table.add(name, f"{dimension:.0f}", *rates, f"{distance:.1f}")
    return table


def _birkhoff() -> tuple[np.ndarray, ...]:
    sums = np.r_[np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))]
    return sums, np.ones(10), np.tile([0.0, 1.0], (25, 1))


def _coli() -> tuple[np.ndarray, ...]:
    model = cobra.io.load_model("textbook")
    balances = cobra.util.create_stoichiometric_matrix(model)
    bounds = np.array([reaction.bounds for reaction in model.reactions])
    return balances, np.zeros(len(balances)), bounds


def _timed(job: Callable[[], np.ndarray], varies: Any = None) -> tuple[Any, ...]:
    """Return the effective samples a CPU second, the means, and their variances."""
    start = time.process_time()
    chains = job()
    elapsed = time.process_time() - start
    if chains.ndim == 2:  # Unless in rows by chain, ArviZ sees no correlation.
        chains = _by_chain(chains)
    varies = chains.std(axis=(0, 1)) > 1e-8 if varies is None else varies
    chains = chains[:, :, varies]
    sizes = np.minimum(
        arviz.ess(arviz.convert_to_dataset(chains))["x"].values, N_SAMPLES
    )
    moments = chains.mean(axis=(0, 1)), chains.var(axis=(0, 1)) / sizes
    return sizes.min() / elapsed, *moments, varies, chains


def _compare(A_eq: Any, b_eq: Any, bounds: Any, seed: int) -> tuple[float, ...]:
    def ours() -> np.ndarray:
        given = {"A_eq": A_eq, "b_eq": b_eq, "bounds": bounds, "random_state": seed}
        return sample_polytope(None, None, N_SAMPLES, **given)

    def theirs(thinning: int) -> np.ndarray:
        identity = np.eye(len(bounds))
        problem = hopsy.Problem(
            np.r_[identity, -identity], np.r_[bounds[:, 1], -bounds[:, 0]]
        )
        problem = hopsy.round(hopsy.add_equality_constraints(problem, A_eq, b_eq))
        start = hopsy.compute_chebyshev_center(problem)
        proposal = hopsy.UniformCoordinateHitAndRunProposal
        chains = [hopsy.MarkovChain(problem, proposal, start) for _ in range(N_CHAINS)]
        rngs = [hopsy.RandomNumberGenerator(seed, i) for i in range(N_CHAINS)]
        return hopsy.sample(chains, rngs, N_SAMPLES // N_CHAINS, thinning)[1]

    rate, mean, variance, varies, points = _timed(ours)
    n = np.linalg.matrix_rank(np.corrcoef(np.concatenate(points).T), 1e-10)
    peers = [_timed(lambda t=t: theirs(t), varies) for t in (n, n * n // 6, n * n)]
    peer_rate, peer_mean, peer_variance, *_ = max(peers, key=lambda found: found[0])
    distance = np.abs(mean - peer_mean) / np.sqrt(variance + peer_variance)
    return n, rate, peer_rate, distance.max()


def _by_chain(points: np.ndarray) -> np.ndarray:
    """Regroup interleaved chains, by the lag at which points are most alike."""
    scaled = (points - points.mean(axis=0)) / np.maximum(points.std(axis=0), 1e-8)
    lags = range(1, 600)
    count = max(lags, key=lambda lag: np.vdot(scaled[lag:], scaled[:-lag]))
    rows = len(points) // count * count
    return points[:rows].reshape(-1, count, points.shape[1]).transpose(1, 0, 2)
