"""Skew-symmetric test problems. Each is a list of coefficients in ascending powers."""

import numpy as np
import scipy.sparse as sp

from .runtime.errors import InputError
from .runtime.types import Matrix

__all__ = ["convection", "hub_graph", "random_skew"]


def random_skew(
    m: int, degree: int, *, field: str = "real", rng: int | np.random.Generator = 0
) -> list[Matrix]:
    """Dense coefficients (G − Gᵀ)/2, with standard normal entries in G.

    Parameters
    ----------
    m, degree : int
    field : {"real", "complex"}
        With "complex", both parts are standard normal.
    rng : int or numpy.random.Generator

    Returns
    -------
    list of arrays
    """
    _require_counts(m=m, degree=degree)
    if field not in ("real", "complex"):
        raise InputError(f"unknown field {field!r}; choose from 'real', 'complex'")
    parts = np.random.default_rng(rng).standard_normal((2, degree + 1, m, m))
    gaussian = parts[0] + 1j * parts[1] if field == "complex" else parts[0]
    return [(matrix - matrix.T) / 2 for matrix in gaussian]


def hub_graph(m: int, degree: int, seed: int = 0) -> list[Matrix]:
    """Net flows on random directed graphs with hubs: an easy problem at low rank.

    Each of 5m edges runs from node ⌊m·s³⌋ to node ⌊m·t²⌋ for uniform s and t, and has a standard normal
    weight.

    Parameters
    ----------
    m, degree : int
    seed : int
        It gives the same graphs in every release of NumPy.

    Returns
    -------
    list of CSR arrays
    """
    _require_counts(m=m, degree=degree)
    stream = np.random.RandomState(seed)  # frozen across NumPy releases, so published figures stay valid

    def net_flow() -> Matrix:
        tails, heads = ((m * stream.random_sample(5 * m) ** skewness).astype(np.int32) for skewness in (3, 2))
        graph = sp.coo_array((stream.standard_normal(5 * m), (tails, heads)), shape=(m, m)).tocsr()
        return graph - graph.T.tocsr()

    return [net_flow() for _ in range(degree + 1)]


def convection(n: int) -> list[Matrix]:
    """The n²×n² pencil of central differences for a·∂/∂x + λ b·∂/∂y on the unit square, in skew form.

    Here a = 1 + x sin(3y)/2 and b = 1 + x² cos(2y)/2. Its clustered singular values make it hard at low rank.

    Parameters
    ----------
    n : int
        The grid points on a side.

    Returns
    -------
    list of CSR arrays
    """
    _require_counts(n=n)
    x, y = np.linspace(0, 1, n)[:, None], np.linspace(0, 1, n)[None, :]
    node = np.arange(n * n, dtype=np.int32).reshape(n, n)

    def transport(speed: Matrix, behind: tuple[slice, ...], ahead: tuple[slice, ...]) -> Matrix:
        weights = (speed[behind] + speed[ahead]).ravel() / 4
        upper = sp.csr_array((weights, (node[behind].ravel(), node[ahead].ravel())), shape=(n * n, n * n))
        return upper - upper.T.tocsr()

    return [
        transport(1 + x * np.sin(3 * y) / 2, np.s_[:-1, :], np.s_[1:, :]),
        transport(1 + x**2 * np.cos(2 * y) / 2, np.s_[:, :-1], np.s_[:, 1:]),
    ]


def _require_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, int | np.integer) or count < 0:
            raise InputError(f"{name} must be a whole number that is not negative, not {count!r}")
