"""The cost of noisy releases in zero-concentrated differential privacy (ρ-zCDP), whose costs add.

Conversion: ρ-zCDP gives (ε, δ)-differential privacy, for every order α > 1, with

    ε = αρ + log(1 − 1/α) − (log δ + log α) / (α − 1).

Canonne, C., Kamath, G. and Steinke, T. (2020). The discrete Gaussian for differential privacy. Advances in Neural
Information Processing Systems 33.

Shared noise: if h sites each add discrete Gaussians of scale σ ≥ ½ to k integers, which one unit moves by at most Δ in
Euclidean norm, the sum is ρ-zCDP with

    ρ = ½ (Δ / (σ√h) + τ√k)²,    τ = 10 Σⱼ exp(−2π²σ² j / (j + 1)) over j = 1 … h − 1.

τ is there because a sum of discrete Gaussians is not itself one.

Kairouz, P., Liu, Z. and Steinke, T. (2021). The distributed discrete Gaussian mechanism for federated learning with
secure aggregation. Proceedings of Machine Learning Research 139.
"""

import math

import numpy as np

# Every order gives a valid bound, so a grid only rounds against the analyst.
_ORDERS = 1 + np.geomspace(1e-3, 1e7, 4001)
# Far above floating point's rounding, which may differ between machines.
_MARGIN = 1e-9


def rho_of(epsilon: float, delta: float) -> float:
    """The largest cost that still gives (ε, δ)."""
    return float(np.max((epsilon - _conversion(delta)) / _ORDERS))


def epsilon_of(rho: float, delta: float) -> float:
    return max(float(np.min(_ORDERS * rho + _conversion(delta))), 0.0) if rho > 0 else 0.0


def _conversion(delta: float) -> np.ndarray:
    return np.log1p(-1 / _ORDERS) - (math.log(delta) + np.log(_ORDERS)) / (_ORDERS - 1)


def sharing_sites(sites: int, colluding: int, masked: bool) -> int:
    """How many sites' noise together must suffice. Without masks, each site's answer is seen alone."""
    return max(sites - colluding, 1) if masked else 1


def noise_scale(rho: float, sensitivity: float, sharing: int) -> float:
    """Of one site's noise. `cost_of` confirms it, since this leaves τ only the margin."""
    return (1 + _MARGIN) * sensitivity / math.sqrt(2 * rho * sharing)


def cost_of(scale: float, sensitivity: float, sharing: int, numbers: int) -> float:
    """ρ of one release."""
    if scale < 0.5:
        return math.inf
    tau = 10 * sum(math.exp(-2 * (math.pi * scale) ** 2 * j / (j + 1)) for j in range(1, sharing))
    return (sensitivity / (scale * math.sqrt(sharing)) + tau * math.sqrt(numbers)) ** 2 / 2
