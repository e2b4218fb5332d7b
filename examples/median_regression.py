"""A line through data of which a tenth are gross outliers, with intervals that hold."""

import numpy as np
import pandas as pd
import pyro.distributions as dist

import torchgb

rng = np.random.default_rng(0)
x = pd.DataFrame({"intercept": 1.0, "dose": rng.uniform(0, 4, 500)})
y = 1 + 2 * x["dose"] + (0.2 + 0.3 * x["dose"]) * rng.normal(size=500)
y += (rng.random(500) < 0.1) * rng.normal(0, 100, 500)

absolute = torchgb.losses.Absolute()
posterior = torchgb.GibbsPosterior(
    lambda params, x, y: absolute(x @ params["beta"], y),
    prior={"beta": dist.Normal(0.0, 10.0).expand([2])},
)
fit = posterior.fit(x, y, eta="calibrate", draws=200, seed=0)
least_squares = np.linalg.lstsq(x, y)[0]
print(fit.summary().assign(true=[1, 2], least_squares=least_squares).round(3).to_string())
