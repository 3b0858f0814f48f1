"""What the examples share: their command line, and printing and saving results."""

import argparse
import csv
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import gaussian_kde
from sklearn.exceptions import ConvergenceWarning

COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"]


def parse(description, data=None, **flags):
    """Read the command line. `data` describes an optional path, and `flags` further switches."""
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("data", nargs="?", type=Path, help=data)
    parser.add_argument(
        "--figures", type=Path, default=Path("figures"), help="where to save figures"
    )
    parser.add_argument(
        "--quick", action="store_true", help="a short run that only tries the script"
    )
    for name, text in flags.items():
        parser.add_argument(f"--{name.replace('_', '-')}", action="store_true", help=text)
    options = parser.parse_args()
    options.settings = {"random_state": 0}
    if options.quick:
        options.settings |= {"n_draws": 6, "n_warmup": 6, "n_chains": 2, "n_restarts_optimizer": 1}
        warnings.simplefilter("ignore", ConvergenceWarning)
    return options


def read(path, inputs, y="y"):
    """A CSV file in the long layout, as X and y."""
    columns = [*inputs, "output", y]
    try:
        table = pd.read_csv(path, sep=None, engine="python", encoding="utf-8-sig")
    except (OSError, ValueError, csv.Error) as error:
        sys.exit(f"Cannot read {path} as a UTF-8 CSV file: {error}")
    table = table.rename(columns=str.strip)
    if not set(columns) <= set(table.columns):
        sys.exit(
            f"The first line of {path} must name the columns {columns}, not {list(table.columns)}."
        )
    return table[columns[:-1]], table[y]


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)


def intervals(posteriors, names, truth=None):
    """A row for each posterior, with each parameter's mean and 90% interval."""
    rows = {"truth": {name: f"{truth[name]:g}" for name in names if name in truth}} if truth else {}
    for label, posterior in posteriors.items():
        rows[label] = {
            name: "{:.3g} ({:.3g}, {:.3g})".format(
                posterior[name].mean(), *np.quantile(posterior[name], [0.05, 0.95])
            )
            for name in names
            if name in posterior
        }
    return pd.DataFrame.from_dict(rows, orient="index").reindex(columns=names).fillna("")


def compare(posteriors, names, truth=None):
    """A figure with each parameter's posterior densities laid over one another."""
    figure, axes = plt.subplots(1, len(names), figsize=(3 * len(names), 3.1), layout="constrained")
    for ax, name in zip(axes, names, strict=True):
        for index, (label, posterior) in enumerate(posteriors.items()):
            draws = posterior[name].ravel()
            if np.ptp(draws) > 0:
                grid = np.linspace(*np.quantile(draws, [0.001, 0.995]), 200)
                style = {
                    "color": COLOURS[index % 5],
                    "linestyle": ["-", "--", "-.", ":"][index % 4],
                }
                ax.plot(grid, gaussian_kde(draws)(grid), label=label, **style)
        if truth and name in truth:
            ax.axvline(truth[name], color="black", linewidth=1, label="truth")
        ax.set(xlabel=name, yticks=[], ylim=(0, None))
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    return figure


def grid_of(display, models, n_columns=2, **options):
    """A figure with one display in each row."""
    size = (4.6 * n_columns, 2.7 * len(models))
    figure, axes = plt.subplots(
        len(models), n_columns, figsize=size, layout="constrained", squeeze=False
    )
    for row, (label, model) in zip(axes, models.items(), strict=True):
        display.from_estimator(model, ax=row, **options)
        row[0].set_title(label, loc="left")
    return figure


def redraw_legend(ax):
    """After adding to a display's axes, which takes away the strip that it left for the legend."""
    ax.set_ylim(top=ax.dataLim.ymax + 0.2 * ax.dataLim.height)
    ax.legend(loc="upper center", ncols=3, fontsize="small", frameon=False)


def save(figure, name, options):
    options.figures.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.figures / f"{name}.png", dpi=90)
    plt.close(figure)
    print(f"Saved {options.figures / name}.png")
