"""Which components of the wine data can be trusted, and what do they say about alcohol?"""

from sklearn.datasets import load_wine

import torchgb

wines = load_wine(as_frame=True).data
fit = torchgb.pca(wines, components=2, response="alcohol", seed=0)
print(fit)
print(fit.loadings().loc["PC1"].round(2))
print(fit.predict(wines.head(3)).round(2))
