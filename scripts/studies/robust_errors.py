"""Coverage of statsmodels' robust 95% intervals, on the data sets of two other studies.

Those are `calibration.py` and `dependent_rows.py`. It gets the covariance that suits each design:
HC3, cluster-robust with Student's t, or Newey-West with 1.3 sqrt(n) lags. Its quantile regression
has only one, which allows for unequal variances but not for dependent rows.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import calibration
import dependent_rows
import numpy as np
import statsmodels.api as sm


def independent(name: str) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield each data set's fit, and the truth."""
    for seed in range(300):
        x, y = calibration.simulate(np.random.default_rng(seed), calibration.PROBLEMS[name][1], 500)
        if name == "quantile":
            fit = sm.QuantReg(y, x).fit(calibration.LEVEL)
        elif name == "poisson":
            fit = sm.GLM(y, x, sm.families.Poisson()).fit(cov_type="HC0")
        else:
            fit = sm.OLS(y, x).fit(cov_type="HC3")
        yield fit, calibration.BETA


def dependent(name: str) -> Iterator[tuple[Any, np.ndarray]]:
    for seed in range(500):
        problem = dependent_rows.DESIGNS[name](np.random.default_rng(seed))
        (x, y, *event), design = problem.data, problem.aware
        if event:
            fit = sm.PHReg(y, x, event[0], ties="efron").fit()
        elif "median" in name:
            fit = sm.QuantReg(y, x).fit(0.5)
        else:
            fit = sm.WLS(y, x, design.get("weights", 1.0)).fit(**covariance(design, len(y)))
        yield fit, problem.truth


def covariance(design: dict[str, Any], rows: int) -> dict[str, Any]:
    if "clusters" in design:
        groups = design["clusters"] + (1 + design["clusters"].max()) * design.get("strata", 0)
        return {"cov_type": "cluster", "cov_kwds": {"groups": groups}, "use_t": True}
    if "lags" in design:
        return {"cov_type": "HAC", "cov_kwds": {"maxlags": round(1.3 * math.sqrt(rows))}}
    return {"cov_type": "HC3"}


def main() -> None:
    warnings.simplefilter("ignore")
    studies = {name: independent(name) for name in calibration.PROBLEMS}
    ours_alone = ("pairwise", "Cox, by hand")
    studies |= {name: dependent(name) for name in dependent_rows.DESIGNS if name not in ours_alone}
    for name, fits in studies.items():
        gaps = np.array([fit.conf_int().T - truth for fit, truth in fits])
        held = 100 * ((gaps[:, 0] < 0) & (gaps[:, 1] > 0)).mean(0)
        cells = ", ".join(f"{share:.1f}" for share in held)
        print(f"{name:28}{cells}; mean width {np.diff(gaps, axis=1).mean():.3f}", flush=True)


if __name__ == "__main__":
    main()
