"""Independent solutions. They share no code with the package, and read only a scenario's inputs."""

import itertools
import math

import numpy as np
from scipy import optimize, sparse


def _inputs(scenario):
    gains = scenario.information.gains(scenario.channel.snr, np.array(scenario.levels))
    return scenario.channel.rows, gains.astype(int)


def linear_program(scenario, only_level=None):
    """The optimal delay, from the long-run share of slots in each (units, state, level)."""
    rows, gains = _inputs(scenario)
    shape = (max(scenario.lengths), len(rows), len(scenario.levels))
    flow, finishes, powers = {}, np.zeros(shape), np.zeros(shape)

    def add(units, state, column, share):
        place = ((units - 1) * len(rows) + state, column)
        flow[place] = flow.get(place, 0.0) + share

    for column, (index, state, level) in enumerate(np.ndindex(shape)):
        powers[index, state, level] = scenario.levels[level] / scenario.budget
        add(index + 1, state, column, -1.0)
        for channel, chance in enumerate(rows[state]):
            left, after = index + 1 - gains[channel, level], channel if len(rows) > 1 else 0
            if left > 0:
                add(left, after, column, chance)
                continue
            finishes[index, state, level] += chance
            for length, share in zip(scenario.lengths, scenario.length_probabilities, strict=True):
                add(length, after, column, chance * share)

    balance = sparse.coo_array((list(flow.values()), tuple(zip(*flow, strict=True))))
    allowed = [only_level in (None, level) for _, _, level in np.ndindex(shape)]
    result = optimize.linprog(
        -finishes.ravel(),
        A_ub=powers.reshape(1, -1),
        b_ub=[1.0 if only_level is None else 1e9],
        A_eq=sparse.vstack([balance, np.ones((1, powers.size))]),
        b_eq=np.append(np.zeros(balance.shape[0]), 1.0),
        bounds=[(0, None if free else 0) for free in allowed],
    )
    assert result.success, result.message
    return -1 / result.fun if result.fun < -1e-9 else math.inf


def policy_costs(scenario, price, policy):
    """A frame's cost from each number of units to go, by solving the absorbing chain."""
    (chances,), gains = _inputs(scenario)
    system = np.eye(len(policy))
    for index, level in enumerate(policy):
        for chance, gain in zip(chances, gains[:, level], strict=True):
            if index >= gain:
                system[index, index - gain] -= chance
    if np.diag(system).min() < 1e-12:
        return np.full(len(policy), math.inf)
    powers = np.array(scenario.levels)[list(policy)]
    return np.linalg.solve(system, 1 + price * (powers - scenario.budget))


def brute_force(scenario, price):
    """The least such costs over every policy that there is."""
    policies = itertools.product(range(len(scenario.levels)), repeat=max(scenario.lengths))
    return np.min([policy_costs(scenario, price, policy) for policy in policies], axis=0)
