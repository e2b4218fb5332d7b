"""What is remembered of a table once its rows are summed: its names, and what was done to it."""

from collections.abc import Sequence
from dataclasses import replace

from torchgb.core.errors import InputError, listing
from torchgb.core.tables.names import key, loose_key
from torchgb.methods.quantification.data.tables import Table


def outline(parts: Sequence[Table]) -> Table:
    """Describe chunks or shards as the one table that they make, without its rows."""
    tables = [rows for rows in parts if rows.probabilities is not None]
    for rows in tables[1:]:
        if not rows.counted and _columns(rows) != _columns(tables[0]):
            raise InputError(
                f"One part of {rows.source} has the columns {listing(_columns(tables[0]))}, and "
                f"another {listing(_columns(rows))}. Give all chunks and shards the same."
            )
    columns = {key(name): name for rows in tables for name in rows.columns or []}
    levels = {key(name): name for rows in parts for name in rows.levels}
    first = (tables or parts)[0]
    return Table(
        first.source,
        sum(rows.length for rows in parts),
        None if first.probabilities is None else first.probabilities[:0].cpu().clone(),
        list(columns.values()) if first.counted and columns else first.columns,
        levels=list(levels.values()),
        counted=first.counted,
        notes=list(dict.fromkeys(note for rows in parts for note in rows.notes)),
        remarks=sum((rows.remarks for rows in parts[1:]), replace(parts[0].remarks)),
    )


def outlines(*tables: Sequence[Table]) -> list[Table]:
    """Join lists that each hold a part of every classifier's table. An empty list adds nothing."""
    return [outline(parts) for parts in zip(*filter(None, tables), strict=True)]


def _columns(rows: Table) -> list[str]:
    assert rows.probabilities is not None
    return sorted(map(loose_key, rows.columns or range(rows.probabilities.shape[1])))
