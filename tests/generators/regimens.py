"""Random dosing records, and their concentrations as sums of closed forms, one for each dose."""

import numpy as np
import pandas as pd

from sklearn_pigp import Dose
from tests.generators import pick
from tests.support import ode

# Enough earlier doses to stand for a steady state, at the slowest elimination below.
EARLIER = 400


def two_routes():
    """A gut and the blood. The gut's fraction is a covariate, and the rest are parameters."""
    signals = {
        "oral": Dose(1, fraction="food * F", lag="lag", rate="R", duration="D"),
        "iv": Dose(2, fraction="F", lag="late * lag", rate="2 * R", duration="D / 2"),
        **dict.fromkeys(("food", "late"), "hold"),
    }
    laws = ["diff(gut, t) = oral - ka * gut", "diff(A, t) = iv + ka * gut - k * A"]
    return ode(laws, "ka k F lag R D", "gut = 0; A = 0", signals=signals)


def random_values(rng):
    ranges = {"ka": (0.6, 3), "k": (0.05, 0.4), "F": (0.3, 1.5), "R": (5, 80), "D": (0.3, 15)}
    return {name: rng.uniform(*ends) for name, ends in (ranges | {"lag": (0.2, 14)}).items()}


def random_records(rng):
    """Times are whole hours, so that doses, added doses, readings and resets often coincide."""
    rows, now = [], 0
    for _ in range(rng.integers(10, 40)):
        now += pick(rng, 0, 0, 1, 2, 4, 6, 12)
        row = {"EVID": pick(rng, *[0] * 9, 1, 1, 1, 1, 2, 3, 4), "MDV": int(rng.random() < 0.1)}
        if row["EVID"] in (3, 4) and rng.random() < 0.5:
            now = int(rng.integers(now + 1))
        if row["EVID"] in (1, 4):
            row |= {"AMT": pick(rng, 50, 100, 240), "CMT": pick(rng, 1, 2), "II": pick(rng, 6, 12)}
            row |= {"RATE": pick(rng, 0, 0, 0, 10, 40, -1, -2), "SS": pick(rng, 0, 0, 0, 1, 2)}
            row["ADDL"] = pick(rng, 0, 0, 1, 5)
            if row["SS"] and rng.random() < 0.2:
                row |= {"AMT": 0, "II": 0, "ADDL": 0, "RATE": pick(rng, 10, -1)}
        rows.append(row | {"t": now, "food": pick(rng, 1, 0.5), "late": pick(rng, 0, 0, 1)})
    columns = ["t", "AMT", "CMT", "EVID", "MDV", "RATE", "II", "ADDL", "SS", "food", "late"]
    return pd.DataFrame([*rows, rows[-1] | {"EVID": 0, "AMT": 0}], columns=columns).fillna(0)


def as_typed(rng, records):
    """The same table in another letter case, and with other spellings of "none"."""
    dosing = [name for name in records if name.isupper()]
    typed = records.astype(dict.fromkeys(dosing, object))
    for name in set(dosing) - {"EVID"}:
        typed.loc[records[name] == 0, name] = pick(rng, 0, ".", np.nan)
    return typed.rename(
        columns={name: pick(rng, str.lower, str.title, str)(name) for name in dosing}
    )


def amounts_in_blood(records, ka, k, F, lag, R, D):
    """A on each row whose EVID is 0."""

    def after_bolus(cmt, t):
        return np.exp(-k * t) if cmt == 2 else ka / (ka - k) * (np.exp(-k * t) - np.exp(-ka * t))

    def after_infusion_began(cmt, t):
        rise, gut = (-np.expm1(-rate * np.maximum(t, 0)) / rate for rate in (k, ka))
        return rise if cmt == 2 else ka / (ka - k) * (rise - gut)

    given, found = [], []
    for row in records.itertuples():
        if row.EVID in (3, 4) or (row.EVID == 1 and row.SS == 1):
            given = []
        given += [row] * (row.EVID in (1, 4))
        total = 0.0
        for dose in given if row.EVID == 0 else ():
            is_oral = dose.CMT == 1
            amount, wait = (
                dose.AMT * F * (dose.food if is_oral else 1),
                lag * (is_oral or dose.late),
            )
            rate = {-1: R * dose.CMT, -2: amount / (D / dose.CMT)}.get(dose.RATE, dose.RATE)
            if not dose.AMT:
                total += rate * (1 / k - after_infusion_began(dose.CMT, row.t - dose.t))
                continue
            turns = np.arange(-EARLIER if dose.SS else 0, dose.ADDL + 1)
            since = row.t - dose.t - turns * dose.II - wait
            since = since[since >= 0]
            if rate:
                began, ended = (
                    after_infusion_began(dose.CMT, since - d) for d in (0, amount / rate)
                )
                total += rate * (began - ended).sum()
            else:
                total += amount * after_bolus(dose.CMT, since).sum()
        found += [total] * (row.EVID == 0)
    return np.array(found)
