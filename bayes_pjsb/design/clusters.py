"""Which cluster or group each of a model's rows belongs to."""

from typing import Any

import pandas as pd

from bayes_pjsb.arrays import Array
from bayes_pjsb.design.design import Design
from bayes_pjsb.errors import DataError, DataWarning, count, first, warn
from bayes_pjsb.tables import name_rows, row_values

_FEW = 15


def read_clusters(groups: Any, table: pd.DataFrame, design: Design) -> Array:
    """Codes from 0, given a column's name or a label for each row of the table."""
    codes, levels = pd.factorize(row_values("groups", groups, table)[design.kept])
    if (lacking := codes < 0).any():
        raise DataError(
            f"groups is missing in {count(int(lacking.sum()), 'row')} {name_rows(design.frame, lacking)}. "
            "Give every row a cluster, or drop those rows."
        )
    if len(levels) < 2:
        raise DataError(
            "groups has only one cluster, which says nothing of the variance. Use a finer grouping."
        )
    if len(levels) < _FEW:
        warn(
            f"With only {len(levels)} clusters, the intervals may be too narrow even with t quantiles. "
            "Consider a group effect.",
            DataWarning,
        )
    return codes  # type: ignore[no-any-return]


def read_groups(table: pd.DataFrame, by: list[str]) -> tuple[Array, pd.Index]:
    """Each row's position among the combinations of these columns, and those in order."""
    columns = table[by].reset_index(drop=True)
    if (lacking := columns.isna().any(axis=1).to_numpy()).any():
        raise DataError(
            f"by={first(map(repr, by))} is missing in {count(int(lacking.sum()), 'row')} {name_rows(table, lacking)}. "
            "Give every row a group, or drop those rows."
        )
    grouped = columns.groupby(by, observed=True)
    return grouped.ngroup().to_numpy(), grouped.size().index
