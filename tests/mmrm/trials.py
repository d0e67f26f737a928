"""A small simulated trial, and the textbook formulas on matrices of rows by rows."""

import numpy as np
import pandas as pd

import bayeslong as bl

WEEKS = np.array([0.0, 2.0, 4.0, 8.0])


def trial(subjects=24, seed=0, missed=0.15, effects=1.0):
    """Two arms and four visits, with a random slope, serial correlation and weights."""
    rng, size = np.random.default_rng(seed), len(WEEKS)
    who, visit = np.repeat(np.arange(subjects), size), np.tile(np.arange(size), subjects)
    serial = 0.8 ** np.abs(WEEKS[:, None] - WEEKS)
    y = rng.multivariate_normal(np.zeros(size), serial, subjects)
    y += effects * rng.normal(size=(subjects, 2)) @ np.array([np.ones(size), WEEKS / 4])
    columns = {
        "id": who,
        "week": WEEKS[visit],
        "visit": np.array([f"week {x:g}" for x in WEEKS])[visit],
        "arm": np.array(["a", "b"])[who % 2],
        "x": rng.normal(size=len(who)),
        "w": rng.uniform(0.5, 2, len(who)),
        "y": 10 + y.ravel(),
    }
    return pd.DataFrame(columns)[rng.random(len(who)) >= missed].reset_index(drop=True)


def mmrm(data, formula="y ~ x + arm * week", **options):
    return bl.MMRM(formula, data, **{"subject": "id", "time": "week"} | options)


def _differences(function, theta, step=1e-4):
    """The first and second derivatives of an array-valued function."""
    moves = step * np.eye(len(theta))
    first = np.array([function(theta + h) - function(theta - h) for h in moves]) / (2 * step)
    second = [
        [
            sum(a * b * function(theta + a * h + b * k) for a in (1, -1) for b in (1, -1))
            for k in moves
        ]
        for h in moves
    ]
    return first, np.array(second) / (4 * step**2)


def dense(x, y, covariance, theta):
    """The restricted log-likelihood and its score, Satterthwaite's df, and the two adjusted errors.

    These are the formulas of Kenward and Roger (1997), with the observed information.
    """
    v, (vk, vkl) = covariance(theta), _differences(covariance, theta)
    inverse = np.linalg.inv(v)
    vx = inverse @ x
    phi = np.linalg.inv(x.T @ vx)
    p = inverse - vx @ phi @ vx.T
    u, pv = p @ y, p @ vk
    deviance = (len(y) - len(phi)) * np.log(2 * np.pi) + y @ u
    deviance += np.linalg.slogdet(v)[1] - np.linalg.slogdet(phi)[1]
    information = (vk @ u) @ p @ (vk @ u).T - 0.5 * np.einsum("kij,lji->kl", pv, pv)
    w = np.linalg.inv(information + 0.5 * np.einsum("klij,ij->kl", vkl, p - np.outer(u, u)))
    pk = vx.T @ vk @ vx
    g = np.einsum("kii->ki", phi @ pk @ phi)
    q = np.einsum("kl,kia,lib->ab", w, vk @ vx, inverse @ vk @ vx)
    linear = q - np.einsum("kl,kab,lbc->ac", w, pk, phi @ pk)
    r = vx.T @ np.tensordot(w, vkl, 2) @ vx
    return {
        "llf": -deviance / 2,
        "score": 0.5 * (vk @ u @ u - np.einsum("kii->k", pv)),
        "df": 2 * phi.diagonal() ** 2 / np.einsum("ki,kl,li->i", g, w, g),
        "satterthwaite": np.sqrt(phi.diagonal()),
        "kenward_roger_linear": np.sqrt(np.diag(phi + 2 * phi @ linear @ phi)),
        "kenward_roger": np.sqrt(np.diag(phi + 2 * phi @ (linear - r / 4) @ phi)),
    }
