"""Work out which output each column of y, or of its noise scales, belongs to.

This serves the wide layout, in which y has a column for each measured output. A wrong match would
fit without an error, so a doubtful one gets a warning.
"""

import pandas as pd

from .._base.messages import listed, warn
from .columns import has_names
from .names import match_name, output_index, warn_of_units

Names = tuple[str, ...]


def measured_outputs(table: pd.DataFrame, outputs: Names, in_fit: Names = ()) -> Names:
    """Return the output that each column of y measures.

    Headers decide where they name outputs. Otherwise the columns are taken to be `in_fit`, the
    outputs that y measured in `fit`, or else the outputs in order. A lone column then measures the
    first output.
    """
    if table.shape[1] == 1:
        named = match_name(table.columns[0], outputs)
        if named is None and len(in_fit) > 1:
            raise ValueError(
                f"y had the columns {listed(in_fit)} in fit. Name this one after its output, or "
                "give them all."
            )
        return (named,) if named else in_fit or outputs[:1]
    if has_names(table) and len(outputs) > 1:
        names = tuple(outputs[output_index(name, outputs)] for name in table.columns)
        if len(set(names)) < len(names):
            raise ValueError(f"y has two columns for one output: {listed(table.columns)}.")
        return names
    for names in (in_fit, outputs):
        if table.shape[1] == len(names):
            return names
    raise ValueError(
        f"y has {table.shape[1]} columns, but the outputs are {listed(outputs)}. Give one "
        "column for each, or a DataFrame whose columns name the outputs measured."
    )


def warn_of_headers(
    table: pd.DataFrame, measured: Names, outputs: Names, in_fit: dict[str, str]
) -> None:
    """Warn where y's columns may be misread. `in_fit` holds each output's header in `fit`."""
    if not has_names(table):
        if measured != tuple(name for name in outputs if name in measured):
            warn(
                f"y has no column names, so its columns are taken as {listed(measured)}, as in "
                f"fit, and not in the order of the outputs, {listed(outputs)}. Pass a table."
            )
        return
    for name, header in zip(measured, table.columns, strict=True):
        if match_name(header, outputs) is not None:
            warn_of_units(header, in_fit.get(name))
        elif len(measured) == 1 and header != in_fit.get(name):
            warn_of_guess(header, name, outputs)


def warn_of_guess(header: str, taken: str, outputs: Names) -> None:
    """Warn that y's header names no output, if the one `taken` was not the only choice."""
    if len(outputs) > 1:
        warn(
            f"y is named {header!r}, which is none of the outputs {listed(outputs)}, so it is "
            f"taken to measure {taken!r}. Name it after the output that it measures."
        )


def lined_up(scales: pd.DataFrame, measured: Names, outputs: Names) -> pd.DataFrame:
    """Put named columns of noise scales in the order of y's, with 1 for any output left out.

    If no column names an output, the table is returned as it is.
    """
    named = {match_name(name, outputs): column for name, column in scales.items()}
    if set(named) == {None}:
        return scales
    if len(named) < scales.shape[1] or not set(named) <= set(measured):
        raise ValueError(
            f"noise_scale has the columns {listed(scales.columns)}, but y measures "
            f"{listed(measured)}. Give at most one column for each of those."
        )
    return pd.DataFrame({name: named.get(name, 1.0) for name in measured})
