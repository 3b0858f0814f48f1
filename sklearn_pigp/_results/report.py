"""Reasons to doubt a fit, and the report that lists them."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.finding import Finding
from .._base.messages import listed
from .._base.types import Array

MAX_R_HAT = 1.01
MIN_ESS = 400


@dataclass(frozen=True, repr=False)
class Report:
    """What `diagnose` found. Print it, or read `findings`, a list of `Finding`."""

    findings: list[Finding]

    def __repr__(self) -> str:
        if not self.findings:
            return "No problems found."
        lines = (f"[{finding.kind}] {finding.message}" for finding in self.findings)
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)


def sampler_findings(summary: pd.DataFrame, statistics: dict[str, Array]) -> list[Finding]:
    findings = []

    def report(names: pd.Index | tuple[str, ...], message: str) -> None:
        findings.append(Finding("convergence", tuple(names), message))

    if n_divergent := int(statistics["diverging"].sum()):
        report(
            (),
            f"{n_divergent} of {statistics['diverging'].size} transitions diverged, so the draws "
            "may miss part of the posterior. Raise target_accept towards 0.99, or tighten the "
            "priors.",
        )
    if len(names := summary.index[summary["r_hat"] > MAX_R_HAT]):
        report(
            names,
            f"R-hat reaches {summary['r_hat'].max():.3f} for {listed(names)}: the chains disagree. "
            "Raise n_warmup and n_draws; if it stays high, narrow the priors to one mode.",
        )
    ess = summary[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
    if len(names := summary.index[ess < MIN_ESS]):
        report(
            names,
            f"The effective sample size (ESS) falls to {ess.min():.0f} for {listed(names)}, and "
            f"reliable quantiles need {MIN_ESS}. Raise n_draws.",
        )
    if (share := float(np.mean(statistics["reached_max_treedepth"]))) > 0.05:
        report(
            (),
            f"{share:.0%} of transitions hit the longest trajectory. Run diagnose() to look "
            "for parameters that the data determine only in combination, and fix one of them.",
        )
    return findings
