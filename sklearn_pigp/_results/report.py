"""The report that `diagnose` returns, and the checks of a sampler's convergence."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.finding import Finding
from .._base.messages import listed
from .._base.types import Array


class Tuning:
    # Beyond these, chains have not mixed well enough to trust (Vehtari and others, 2021).
    max_r_hat, min_ess = 1.01, 400
    # A few trajectories of the greatest length only cost time. More suggest a long, narrow ridge.
    max_share_longest = 0.05


@dataclass(frozen=True, repr=False)
class Report:
    """The reasons to doubt a fit that `diagnose` found. Print it to read them.

    Attributes
    ----------
    findings : list of Finding
        Each says what was seen and what to do next. The list is empty if all looks well.
    """

    findings: list[Finding]

    def __repr__(self) -> str:
        if not self.findings:
            return "No problems found."
        lines = (f"[{finding.kind}] {finding.message}" for finding in self.findings)
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)


def sampler_findings(summary: pd.DataFrame, statistics: dict[str, Array]) -> list[Finding]:
    """Report divergences, chains that disagree, too few effective draws and long trajectories.

    `summary` is a table like `Posterior.summary`, and `statistics` has the sampler's flags by draw.
    """
    findings = []
    if n_divergent := int(statistics["diverging"].sum()):
        message = (
            f"{n_divergent} of {statistics['diverging'].size} transitions diverged, so the draws "
            "may miss part of the posterior. Raise target_accept towards 0.99, or tighten the "
            "priors."
        )
        findings.append(Finding("convergence", (), message))
    if len(names := summary.index[summary["r_hat"] > Tuning.max_r_hat]):
        message = (
            f"R-hat reaches {summary['r_hat'].max():.3f} for {listed(names)}: the chains disagree. "
            "Raise n_warmup and n_draws; if it stays high, narrow the priors to one mode."
        )
        findings.append(Finding("convergence", tuple(names), message))
    ess = summary[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
    if len(names := summary.index[ess < Tuning.min_ess]):
        message = (
            f"The effective sample size (ESS) falls to {ess.min():.0f} for {listed(names)}, and "
            f"reliable quantiles need {Tuning.min_ess}. Raise n_draws."
        )
        findings.append(Finding("convergence", tuple(names), message))
    if (share := float(np.mean(statistics["reached_max_treedepth"]))) > Tuning.max_share_longest:
        message = (
            f"{share:.0%} of transitions hit the longest trajectory. Run diagnose() to look "
            "for parameters that the data determine only in combination, and fix one of them."
        )
        findings.append(Finding("convergence", (), message))
    return findings
