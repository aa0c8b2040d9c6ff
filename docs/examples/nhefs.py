"""Weight change from 1971 to 1982 among smokers who did and did not quit (NHEFS)."""

import marreg

nhefs = marreg.datasets.load_nhefs().drop(columns="wt82")  # wt82 is the response in disguise

# The outcome model of Hernán and Robins. 63 people lack the weight change, and stay in.
formula = """wt82_71 ~ qsmk + qsmk:smokeintensity + sex + race + age + I(age**2) + C(education)
    + smokeintensity + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2)
    + C(exercise) + C(active) + wt71 + I(wt71**2)"""
res = marreg.MARNonlinearRegression(formula, data=nhefs).fit(theta_method="ols")
print(res.diagnostics(), end="\n\n")

# Description: how did the weight of each group change?
means = res.mean(by="qsmk")
print(means.summary(), end="\n\n")
print(means.t_test("mean(wt82_71)[qsmk=1] = mean(wt82_71)[qsmk=0]"), end="\n\n")

# The diagnostics find errors whose spread depends on the covariates. A mean survives that, but
# imputed quantiles do not, so these come from the doubly robust estimator.
quantiles = res.quantile([0.1, 0.5, 0.9], by="qsmk", estimator="aipw")
print(quantiles.summary_frame().round(2), end="\n\n")

# The contrast had everyone quit, against no one. It is causal if the covariates hold all
# confounding.
margins = res.mean(at=[{"qsmk": 0}, {"qsmk": 1}])
effect = margins.transform({"effect of quitting": lambda p: p.iloc[1] - p.iloc[0]})
print(effect.summary(), end="\n\n")

# Would the groups still differ if the missing changes were up to 40 kg below or above the model's?
gap = means.transform({"gap": lambda p: p.iloc[1] - p.iloc[0]})
sensitivity = gap.sensitivity([-40, -20, 0, 20, 40])
print(sensitivity)
