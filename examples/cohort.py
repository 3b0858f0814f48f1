"""Eight simulated patients on repeated doses, and a forecast for a ninth from two readings."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import COLOURS, parse, save, show

from sklearn_pigp import DifferentialOperator, ODERegressor, plotting
from sklearn_pigp.priors import LogNormal, Pooled

options = parse(__doc__)
drug = DifferentialOperator(
    ["diff(gut, t) = dose - ka * gut", "diff(conc, t) = (ka * gut - Cl * conc) / V"],
    inputs=["t"],
    parameters={
        "ka": LogNormal(1, 1),
        "V": Pooled(LogNormal(10, 1)),
        "Cl": Pooled(LogNormal(1, 1)),
    },
    conditions=["gut = 0 at t = 0", "conc = 0 at t = 0"],
    signals={"dose": "impulse"},
)
model = ODERegressor(drug, group_column="patient", inference="laplace", **options.settings)


def schedule(times, patients):
    rows = pd.concat([pd.DataFrame({"t": [0, 12, 24], "dose": 100}), pd.DataFrame({"t": times})])
    return pd.DataFrame({"patient": patients}).merge(rows, how="cross")


rng, table = np.random.default_rng(0), schedule([1, 4, 11, 14, 23, 26, 36], range(9))
truth = {"ka": 1.2} | {
    f"{name}[{patient}]": typical * rng.lognormal(0, 0.3)
    for name, typical in (("V", 8), ("Cl", 0.8))
    for patient in range(9)
}
conc = model.simulate(table, truth, output="conc") + rng.normal(0, 0.5, len(table))
table["conc"] = np.where(table.dose.isna(), conc, np.nan)
known, ninth = table[table.patient < 8], table[table.patient == 8]
show("Posterior", model.fit(known, known.conc).posterior_.summary().iloc[:, :5])

figure, axes = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained", width_ratios=[1, 1, 2])
plotting.GroupsDisplay.from_estimator(model, ax=axes[:2])
plan = schedule(np.linspace(0, 40, 200), [8]).sort_values("t")
first = ninth[ninth.t.isin([0, 4, 11])]
for colour, label, readings in (
    (COLOURS[1], "population", None),
    (COLOURS[0], "after two readings", (first, first.conc)),
):
    band = model.predict_interval(plan, output="conc", condition_on=readings)
    axes[2].fill_between(plan.t, *band, color=colour, alpha=0.3, linewidth=0, label=label)
axes[2].plot(ninth.t, ninth.conc, "k.", label="readings")
axes[2].set(xlabel="t", ylabel="conc of a new patient")
axes[2].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize="small", frameon=False)
save(figure, "cohort", options)
