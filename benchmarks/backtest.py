"""Multi-period backtests in cvxportfolio, whose risk model changes at every step. Run it with OMP_NUM_THREADS=1.

Usage: python -m benchmarks.backtest
"""

import tempfile
from time import perf_counter
from typing import Any
from unittest import mock

import cvxportfolio as cvx
import numpy as np
import pandas as pd
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import l2qp
from benchmarks.common.tables import duration, publish
from benchmarks.models.real import arrays

HISTORY, DAYS = 380, 250
# Stocks, periods, factors of the risk model (0 for a full covariance), and whether short positions are allowed.
CASES = ((20, 2, 0, False), (100, 2, 0, False), (30, 3, 0, True), (50, 5, 5, True))


def seconds_per_day(solver: str, stocks: int, periods: int, factors: int, may_short: bool) -> float:
    """In the solver and in cvxpy's interface to it, without the first day."""
    days = pd.bdate_range("2015-01-01", periods=HISTORY + DAYS + 1, tz="UTC")
    returns = pd.DataFrame(arrays("sp500")["returns"][: len(days), :stocks].astype(float), days).rename(columns=str)
    market = cvx.UserProvidedMarketData(returns.assign(USDOLLAR=1e-5), min_history=pd.Timedelta(0))
    risk = cvx.FactorModelCovariance(num_factors=factors) if factors else cvx.FullCovariance()
    objective = cvx.ReturnsForecast() - 2.5 * risk - cvx.TransactionCost(a=5e-4, b=None)
    rules = [cvx.LeverageLimit(2)] if may_short else [cvx.LongOnly(), cvx.LeverageLimit(1)]
    policy = cvx.MultiPeriodOptimization(objective, rules, planning_horizon=periods, solver=solver)
    seconds, solve = [], SolvingChain.solve_via_data

    def timed(*arguments: Any, **options: Any) -> Any:
        began, solution = perf_counter(), solve(*arguments, **options)
        seconds.append(perf_counter() - began)
        return solution

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(SolvingChain, "solve_via_data", timed):
        cvx.MarketSimulator(market_data=market, base_location=folder).backtest(policy, days[HISTORY], days[-1])
    return float(np.mean(seconds[1:]))


def main() -> None:
    rows = []
    for case in CASES:
        stocks, periods, factors, may_short = case
        label = f"{stocks} stocks, {periods} periods, {f'{factors} factors, ' * bool(factors)}"
        times = [duration(seconds_per_day(solver, *case)) for solver in (l2qp.PDQPNET, "OSQP", "CLARABEL")]
        rows.append([label + ("long and short" if may_short else "long only"), *times])
    publish("backtest", ["Backtest", "l2qp", "OSQP", "Clarabel"], rows)


if __name__ == "__main__":
    main()
