"""Choose the rows and columns of `torchgb quantify`'s tables, also as they pass in chunks."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.tables.names import finder, loose_key
from torchgb.methods.quantification.data.alignment import Unpaired

CHUNK = 2**22  # Bytes.


class Unchunkable(InputError):
    """The chunks would not be read as the whole table is."""


@dataclass(frozen=True)
class Selection:
    """The values that `--where` wants, by column, and the columns that are then left out."""

    conditions: Mapping[str, Collection[str]]
    spent: Collection[str]

    def of_table(self, table: pd.DataFrame) -> pd.DataFrame:
        (kept,) = self._kept([table])
        return kept

    def of_chunks(self, chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        """Yield what is kept. A column's type is judged chunk by chunk, so it must not change."""
        kinds: dict[str, set[str]] = {}
        held, empty_lines = None, 0
        for chunk in self._kept(chunks):
            empty_lines += chunk.attrs.pop("empty_lines")
            if not len(chunk):
                continue
            for name, column in chunk.items():
                seen = kinds.setdefault(str(name), set())
                seen.add(column.dtype.kind)
                if {"i", "O"} <= seen or column.isna().all():
                    raise Unchunkable(
                        f"{chunk.attrs['source']}, from line {chunk.index[0]}: column {name!r} is "
                        "empty, or mixes numbers and text. Mend it, or leave --distributed out."
                    )
            if held is not None:
                yield held
            held = chunk
        if held is not None:  # The last one reports them, so that those of dropped chunks count.
            held.attrs["empty_lines"] = empty_lines
            yield held

    def _kept(self, chunks: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        met: dict[str, dict[str, None]] = {}  # By column: its cells' spellings, in order.
        used: dict[str, set[str]] = {column: set() for column in self.conditions}
        for chunk in chunks:
            source = chunk.attrs["source"]
            for column, values in self.conditions.items():
                if column in chunk:
                    cells = chunk[column].fillna("")
                    spellings = met.setdefault(column, {})
                    spellings.update(dict.fromkeys(cells.unique()))
                    wanted = _spelt(values, list(spellings))
                    used[column] |= set(wanted) & spellings.keys()
                    chunk = chunk[cells.isin(wanted)]
            yield chunk.drop(columns=list(self.spent), errors="ignore")
        for column, spellings in met.items():
            wanted = _spelt(self.conditions[column], list(spellings))
            if absent := [value for value in wanted if value not in spellings]:
                raise InputError(
                    f"No row of {source} has {listing(absent)} in column {column!r}, which holds "
                    f"{listing(spellings, 20)}. Check --where."
                )
            if twins := used[column] - set(wanted):
                raise Unchunkable(
                    f"{source} spells {listing(map(loose_key, twins))} in several ways, in column "
                    f"{column!r}. Spell it in one."
                )


def _spelt(values: Collection[str], spellings: list[str]) -> list[str]:
    find = finder(spellings)
    return [value if (at := find(value)) is None else spellings[at] for value in values]


def in_step(streams: Sequence[Iterator[pd.DataFrame]]) -> list[Iterator[pd.DataFrame]]:
    """Cut an ensemble's chunks so that they hold equally many rows. Use the results in turn."""
    if len(streams) == 1:
        return list(streams)
    pending: list[list[pd.DataFrame]] = [[] for _ in streams]
    cuts = _equal_cuts(streams)

    def member(at: int) -> Iterator[pd.DataFrame]:
        while pending[at] or (parts := next(cuts, None)):
            if not pending[at]:
                for queue, part in zip(pending, parts or [], strict=True):
                    queue.append(part)
            yield pending[at].pop(0)

    return list(map(member, range(len(streams))))


def _equal_cuts(streams: Sequence[Iterator[pd.DataFrame]]) -> Iterator[list[pd.DataFrame]]:
    held = [pd.DataFrame()] * len(streams)
    while True:
        held = [part if len(part) else next(s, part) for part, s in zip(held, streams, strict=True)]
        if not any(map(len, held)):
            return
        if not (rows := min(map(len, held))):
            raise Unpaired("The unlabelled files differ in length. They must hold the same items.")
        yield [part.iloc[:rows] for part in held]
        held = [part.iloc[rows:] for part in held]
        for part in held:
            part.attrs["empty_lines"] = 0  # They were counted with the first cut.
