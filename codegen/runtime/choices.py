"""Which methods a model's build holds, and what their steps cost."""

from __future__ import annotations

from titrant.codegen.runtime.lu import Factoring


def method_macros(
    method: str, sizes: dict[str, int], factoring: Factoring, rates: float, slopes: float
) -> dict[str, int]:
    """`rates` and `slopes` are the costs of those two functions. Every build holds Rodas5P, since
    it alone slides along a surface, and starts a multistep method.
    """
    size, is_auto = sizes["N"], method == "auto"
    matrix = slopes + sizes["NNZ"] + factoring.factor_cost
    # A step of GMRES is a product and a solve with the matrix's own pattern.
    iterative = 3 * (3 * sizes["NNZ"] + 10 * size)
    # A step has one and a half iterations, and one in twenty has a new matrix.
    reuse = rates + factoring.solve_cost + matrix / 30
    has_krylov = method == "krylov" or (
        is_auto and size > 500 and 2 * (rates + iterative) < reuse + matrix / 30
    )
    reuse = rates + iterative if has_krylov else reuse
    # Each step ends by solving for the implicit variables.
    roots = slopes * sizes["NZ"] / max(size, 1)
    costs = {
        "RODAS": matrix + 9 * (rates + factoring.solve_cost) + roots + 40 * size + 100,
        "SHORT": matrix + 2 * rates + 4 * factoring.solve_cost + 10 * size + 50,
        "EXPLICIT": 15 * rates + 45 * size + 150,
        # Three of its steps go as far as one of Rodas5P.
        "BDF": 3 * (1.5 * reuse + roots + 30 * size + 100),
    }
    has_bdf = has_krylov or method == "bdf" or (is_auto and 1.6 * costs["BDF"] < costs["RODAS"])
    has_explicit = method == "dop853" or (is_auto and not sizes["NZ"] and size > 0)
    flags = {
        "HAS_KRYLOV": has_krylov,
        "HAS_BDF": has_bdf,
        "HAS_EXPLICIT": has_explicit,
        "HAS_SHORT": is_auto and not has_bdf,
        "IS_AUTO": is_auto,
        "PREFERS_EXPLICIT": method == "dop853",
        "PREFERS_KRYLOV": method == "krylov",
    }
    costs["DIRECT"] = (factoring.solve_cost + factoring.factor_cost / 15) / (iterative / 3 + 1)
    return {name: int(flag) for name, flag in flags.items()} | {
        f"{name}_COST": round(cost) for name, cost in costs.items()
    }
