"""How often does R's 90% interval cover R1 + R2, as the missing resistance R1 grows?"""

import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import COLOURS, parse, save, show
from sklearn.exceptions import ConvergenceWarning
from windkessel import at_times, inflow_cycle, paper_model, pressure_cycle

options = parse(__doc__, "the paper's Inflow_time.rds")
inflow, t = inflow_cycle(options.data), np.tile(np.arange(15) / 15, 3)
resistances, n_seeds = ([0.03, 0.08], 1) if options.quick else (np.arange(3, 9) / 100, 10)
# Short runs place a 90% interval well enough to count its hits.
settings = {"n_draws": 60, "n_warmup": 50, **options.settings}
warnings.simplefilter("ignore", ConvergenceWarning)

rows = []
for index, (R1, _) in enumerate(itertools.product(resistances, range(n_seeds))):
    truth = np.column_stack(
        [at_times(cycle, t) for cycle in (pressure_cycle(inflow, 1.0, 1.1, R1), inflow)]
    )
    y = truth + np.random.default_rng(index).normal(0, [4, 10], truth.shape)
    for label in ("without", "with"):
        model = paper_model("RBF", label == "with", output_column=None, **settings).fit(t, y)
        low, middle, high = np.quantile(model.sample_posterior()["R"], [0.05, 0.5, 0.95])
        rows.append({"R1": R1, "discrepancy": label, "low": low, "R": middle, "high": high})
results = pd.DataFrame(rows).eval("covers = low < 1 + R1 < high")
coverage = results.pivot_table("covers", "discrepancy", "R1", margins=True, margins_name="all")
show(
    f"Share of 90% intervals that cover R1 + R2, over {n_seeds} data sets for each R1",
    coverage.iloc[:2],
)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
for ax, colour, (label, part) in zip(
    axes, COLOURS, results.groupby("discrepancy", sort=False), strict=False
):
    x = part.R1 + np.resize(np.linspace(-0.003, 0.003, n_seeds), len(part))
    ax.errorbar(
        x, part.R, [part.R - part.low, part.high - part.R], fmt=".", color=colour, linewidth=1
    )
    ax.plot(resistances, 1 + np.array(resistances), color="black", label="R1 + R2")
    ax.set(xlabel="R1", ylabel="R: median and 90% interval", title=f"{label} a discrepancy")
axes[0].legend()
save(figure, "r1_sweep", options)
