"""Mean ozone in New York in the summer of 1973, and the share of days above 70 ppb."""

import marreg

air = marreg.datasets.load_airquality()  # Ozone is missing on 37 of 153 days
model = marreg.MARNonlinearRegression.from_formula(
    "Ozone ~ exp(a + b*Temp + c*Wind)", air, start_params={"a": 1, "b": 0.04, "c": -0.05}
)
res = model.fit(estimator="balanced")

print(res.summary(), end="\n\n")
print(res.mean().summary(), end="\n\n")
print(res.functional("Ozone > 70").summary())
