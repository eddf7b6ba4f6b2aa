"""Families from control, finance and machine learning. The members of each share one sparsity pattern."""

import numpy as np
import scipy.sparse as sp

from l2qp.families.family import Family, random_pattern, shared_generator, with_values
from l2qp.problem.qp import QP, data_of, wrap
from l2qp.solver.settings import check_count

DATA_DENSITY = 0.15


def _sizes(**sizes: int) -> list[int]:
    return [check_count(name, value, 1) for name, value in sizes.items()]


def mpc(states: int = 20, inputs: int = 10, horizon: int = 50, *, count: int = 100, seed: int = 0) -> Family:
    """Steer one random linear system to rest with bounded inputs, from a different initial state each time.

    The variables are the states 1 to `horizon`, then the inputs.
    """
    states, inputs, horizon = _sizes(states=states, inputs=inputs, horizon=horizon)
    rng = shared_generator(seed)
    dynamics = np.eye(states) + rng.normal(0, 0.1, (states, states))
    dynamics /= np.abs(np.linalg.eigvals(dynamics)).max()
    actuation = rng.normal(size=(states, inputs))
    evolution = sp.eye_array(horizon * states) - sp.kron(sp.eye_array(horizon, k=-1), dynamics)
    A = sp.hstack([evolution, -sp.kron(sp.eye_array(horizon), actuation)])
    weights = np.concatenate([np.tile(rng.uniform(0.5, 10, states), horizon), np.full(horizon * inputs, 0.1)])
    limit = np.concatenate([np.full(horizon * states, np.inf), np.tile(rng.uniform(0.05, 0.15, inputs), horizon)])
    zeros = np.zeros(horizon * states)
    base = data_of(QP(sp.diags_array(weights), np.zeros(len(limit)), A, zeros, -limit, limit, I_y=False))

    def make(rng: np.random.Generator) -> QP:
        return wrap(base._replace(b=np.concatenate([dynamics @ rng.uniform(-1, 1, states), zeros[states:]])))

    return Family(make, count, seed)


def portfolio(assets: int = 3000, factors: int = 30, *, count: int = 100, seed: int = 0) -> Family:
    """A long-only mean–variance portfolio under one factor model. Expected returns vary about a long-run view.

    The variables are the weights, then the exposures to the factors.
    """
    assets, factors = _sizes(assets=assets, factors=factors)
    rng = shared_generator(seed)
    pattern = random_pattern(rng, factors, assets, 0.5)
    loadings = with_values(pattern, rng.normal(size=pattern.nnz))
    risk = np.concatenate([rng.uniform(0.1, 1, assets) * factors**0.5, np.ones(factors)])
    view, none = rng.normal(size=assets), np.zeros(factors)
    A = sp.block_array([[loadings, -sp.eye_array(factors)], [np.ones((1, assets)), None]])
    lower = np.concatenate([np.zeros(assets), np.full(factors, -np.inf)])
    base = data_of(QP(sp.diags_array(2 * risk), np.zeros(len(risk)), A, np.append(none, 1), lower, I_y=False))

    def make(rng: np.random.Generator) -> QP:
        return wrap(base._replace(c=np.concatenate([-rng.normal(view, 0.3), none])))

    return Family(make, count, seed)


def svm(samples: int = 2000, features: int = 100, *, count: int = 100, seed: int = 0) -> Family:
    """A soft-margin support vector machine, fitted to a fresh draw from the same two overlapping classes each time.

    The variables are the weights, then the hinge losses.
    """
    samples, features = _sizes(samples=samples, features=features)
    rng = shared_generator(seed)
    pattern = random_pattern(rng, samples, features, DATA_DENSITY)
    center = rng.normal(size=features) / (DATA_DENSITY * features) ** 0.5
    is_loss = np.arange(features + samples) >= features
    Q, lower = sp.diags_array(1.0 * ~is_loss), np.where(is_loss, 0, -np.inf)

    def make(rng: np.random.Generator) -> QP:
        signed = with_values(pattern, rng.normal(center[pattern.indices]))  # Each sample times its label.
        return QP(Q, is_loss, sp.hstack([signed, sp.eye_array(samples)], format="csr"), np.ones(samples), lower)

    return Family(make, count, seed)


def lasso(samples: int = 1500, features: int = 300, *, count: int = 100, seed: int = 0) -> Family:
    """Sparse regression, fitted to fresh inputs and noisy responses of the same linear model each time.

    The variables are the positive and negative parts of the coefficients, then the residuals.
    """
    samples, features = _sizes(samples=samples, features=features)
    rng = shared_generator(seed)
    pattern = random_pattern(rng, samples, features, DATA_DENSITY)
    truth = rng.normal(size=features) * (rng.random(features) < 0.2)
    penalty = 3 * (DATA_DENSITY * samples) ** 0.5  # Three times the spread of a feature's correlation with noise.
    is_residual = np.arange(2 * features + samples) >= 2 * features
    Q, lower = sp.diags_array(1.0 * is_residual), np.where(is_residual, -np.inf, 0)

    def make(rng: np.random.Generator) -> QP:
        X = with_values(pattern, rng.normal(size=pattern.nnz))
        A = sp.hstack([X, -X, -sp.eye_array(samples)], format="csr")
        return QP(Q, penalty * ~is_residual, A, rng.normal(X @ truth), lower, I_y=False)

    return Family(make, count, seed)
