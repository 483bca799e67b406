"""First prices for an assignment, from a market in which each row spreads itself over the columns.

Exact methods are slow to start from nothing. Here each row takes each column in proportion to
exp(-value / heat), and the price of an overbooked column rises (Sinkhorn's scaling). That needs
only matrix products, and as the heat falls the prices near the exact ones. No result relies on
their being right.
"""

import numpy as np

from adapter.solver.parts import Floats

_NEGLIGIBLE = -40.0
"""Smaller exponents would give denormal numbers, which are slow."""


def soft_prices(costs: Floats, usual: float) -> Floats:
    """A whole price for each column, such that each takes about one row. `usual` is a cost gap."""
    excess = (costs - costs.min(axis=1, keepdims=True)).clip(max=1e4 * usual).astype(np.float32)
    prices, heat = np.zeros(costs.shape[1]), usual / 4
    while heat > max(1, usual / 2_000):
        shares = excess + prices.astype(np.float32)
        shares -= shares.min(axis=1, keepdims=True)
        shares *= np.float32(-1 / heat)
        np.exp(np.maximum(shares, _NEGLIGIBLE, out=shares), out=shares)
        scale = np.ones(len(prices), np.float32)
        at_no_price = np.exp((prices / heat).clip(max=20)).astype(np.float32)
        for _ in range(30):
            load = scale * ((1 / (shares @ scale)) @ shares)
            scale = (scale * load.clip(1e-3, 1e3) ** -1.5).clip(1e-9, at_no_price)
        prices = np.maximum(0, prices - heat * np.log(scale))
        heat /= 2.5
    return prices.round()
