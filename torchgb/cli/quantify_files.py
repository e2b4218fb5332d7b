"""Turn the files of `torchgb quantify` into the arguments of `quantify`."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchgb.cli.options import RANK
from torchgb.core.errors import InputError, listing
from torchgb.io.dialect import Dialect

if TYPE_CHECKING:
    from torchgb.core.runtime.ranks import Ranks


@dataclass(frozen=True)
class Files:
    """The options that name files, or say how to read them."""

    unlabeled: Sequence[Path]
    labeled: Sequence[Path]
    label_column: str | None
    beliefs: Path | None
    matrix: Sequence[Path]
    matrix_columns: Sequence[str] | None
    draw_column: str | None
    dirichlet: bool
    class_map: Path | None
    classifier_column: str | None
    where: Sequence[str]
    ignore_column: Sequence[str]

    def __post_init__(self) -> None:
        if self.labeled and len(self.labeled) != len(self.unlabeled):
            raise InputError(
                f"There are {len(self.unlabeled)} unlabelled files but {len(self.labeled)} "
                "labelled ones. Give --labeled once for each classifier."
            )
        truths = (self.label_column is not None) + (self.beliefs is not None)
        if bool(self.labeled) != truths and not self.one_table:
            raise InputError(
                "--labeled goes with exactly one of --label-column NAME and --beliefs FILE, which "
                "say what the true classes are. Give it with one of them, or give only "
                "--label-column if the labels are in UNLABELED."
            )
        if len(self.matrix) not in (0, 1, len(self.unlabeled)):
            raise InputError("Give --matrix once, or once for each unlabelled file.")
        if not self.matrix and (self.matrix_columns or self.draw_column or self.dirichlet):
            raise InputError("--matrix-columns, --draw-column and --dirichlet need --matrix FILE.")
        if self.dirichlet and (self.draw_column or any(map(_is_fit, self.matrix))):
            raise InputError("--dirichlet is for one table of concentrations, not for draws.")
        if wrong := [condition for condition in self.where if "=" not in condition]:
            raise InputError(f"--where has {listing(wrong)}. Write COLUMN=VALUE.")

    @property
    def one_table(self) -> bool:
        """Whether the labels are a partly blank column of the unlabelled files."""
        return self.label_column is not None and not self.labeled and self.beliefs is None

    def arguments(
        self,
        names: Sequence[str],
        numbers: Sequence[str],
        dialect: Dialect,
        chunked: bool,
        ranks: "Ranks",
    ) -> dict[str, Any]:
        """Read the tables. The fit uses the columns `names`, which hold text, and `numbers`.

        If `chunked`, large unlabelled files become iterators, which read as they are used.
        """
        from torchgb.io.sources import STDIN
        from torchgb.io.tables import read_table, without_row_numbers

        if ranks.size > 1 and STDIN in self.unlabeled:
            raise InputError("The ranks cannot share standard input. Save it to a file first.")
        sharded = ranks.size > 1 and any(RANK in str(path) for path in self.unlabeled)
        # The ranks take one file's chunks in turn, if no check needs all of its rows.
        dealt = ranks.size > 1 and not sharded and len(self.unlabeled) == 1 and not self.where
        chunked = chunked and not (self.classifier_column or self.one_table)
        tables, streamed = self._tables(names, numbers, dialect, chunked, ranks, dealt)
        unlabeled = self._classifiers(self.unlabeled, tables)
        found: dict[str, Any] = {"unlabeled": unlabeled}
        if self.labeled:
            found["labeled"] = self._classifiers(self.labeled, tables)
        if self.matrix:
            role = "matrix_prior" if self.dirichlet else "matrix"
            found[role] = self._matrices(list(unlabeled), tables)
        if len(unlabeled) == 1:
            for role, value in found.items():
                if isinstance(value, dict) and value.keys() == unlabeled.keys():
                    (found[role],) = value.values()
        found["labels"] = tables[self.beliefs] if self.beliefs else self.label_column
        if self.class_map:
            found["class_map"] = without_row_numbers(read_table(self.class_map, (), dialect))
        return found | {
            "distributed": "shards" if sharded or (dealt and streamed) else ranks.size > 1
        }

    def _tables(
        self,
        names: Sequence[str],
        numbers: Sequence[str],
        dialect: Dialect,
        chunked: bool,
        ranks: "Ranks",
        dealt: bool,
    ) -> tuple[dict[Path, Any], bool]:
        """Return each file's table, and whether those of the unlabelled files are iterators."""
        from torchgb.cli.quantify_chunks import CHUNK, Selection, in_step
        from torchgb.io.tables import read_chunks, read_table

        conditions: dict[str, list[str]] = {}
        for column, _, value in (condition.partition("=") for condition in self.where):
            conditions.setdefault(column.strip(), []).append(value.strip())
        used = [*names, *filter(None, [self.label_column, self.classifier_column])]
        spent = [*self.ignore_column, *(conditions.keys() - {*used, *numbers})]
        named = [*numbers, *self.ignore_column, *(self.matrix_columns or [])]
        how: Any = [*used, *conditions], dialect, [*named, self.draw_column or ""]

        def own(path: Path) -> Path:
            mine, beyond = (Path(str(path).replace(RANK, str(n))) for n in (ranks.rank, ranks.size))
            if not path.exists() and beyond.exists():
                raise InputError(
                    f"No rank would read {beyond}, since there are only {ranks.size}. Start one "
                    "for each file, with torchrun and --distributed."
                )
            return path if ranks.size == 1 and path.exists() else mine

        others = [*self.labeled, *filter(None, [self.beliefs]), *self.matrix]
        tables = {
            path: read_table(path, *how) for path in dict.fromkeys(others) if not _is_fit(path)
        }
        size = (
            CHUNK if chunked and len({*self.unlabeled} - {*others}) == len(self.unlabeled) else None
        )
        rest = {p: read_chunks(own(p), *how, size=size) for p in self.unlabeled if p not in tables}
        starts = {path: list(itertools.islice(chunks, 2)) for path, chunks in rest.items()}
        tables = {path: start[0] for path, start in starts.items()} | tables
        for option, given in [
            ("--ignore-column", self.ignore_column),
            ("--classifier-column", filter(None, [self.classifier_column])),
            ("--where", conditions),
        ]:
            if absent := [name for name in given if all(name not in t for t in tables.values())]:
                raise InputError(f"No table has the column {listing(absent)}. Check {option}.")
        selection = Selection(conditions, spent)
        if all(len(start) == 1 for start in starts.values()):
            return {path: selection.of_table(table) for path, table in tables.items()}, False

        streams = {path: itertools.chain(starts[path], rest[path]) for path in rest}
        if dealt:
            turn = {"size": size, "wanted": lambda number: number % ranks.size == ranks.rank}
            streams = {path: read_chunks(path, *how, **turn) for path in rest}  # type: ignore[misc, arg-type]
        chunks = in_step([selection.of_chunks(stream) for stream in streams.values()])
        tables = {path: selection.of_table(t) for path, t in tables.items() if path not in rest}
        return tables | dict(zip(streams, chunks, strict=True)), True

    def _classifiers(self, paths: Sequence[Path], tables: dict[Path, Any]) -> dict[str, Any]:
        """Name each classifier's table by its value in the classifier column, or by its file."""
        from torchgb.io.tables import split_by

        if (
            self.classifier_column
            and len(paths) == 1
            and self.classifier_column in tables[paths[0]]
        ):
            return split_by(tables[paths[0]], str(self.classifier_column))
        return {name: tables[path] for name, path in zip(self._names(), paths, strict=True)}

    def _names(self) -> list[str]:
        from torchgb.io.sources import source_name

        names = list(map(source_name, self.unlabeled))
        if len(set(names)) < len(names):
            return [f"{at}: {path}" for at, path in enumerate(self.unlabeled, start=1)]
        return names

    def _matrices(self, members: list[str], tables: dict[Path, Any]) -> Any:
        from torchgb.io.fits import read_fit
        from torchgb.io.folders import fit_file
        from torchgb.io.matrices import to_matrix
        from torchgb.io.tables import split_by

        def read(path: Path) -> Any:
            if _is_fit(path):
                return read_fit(fit_file(path))
            return to_matrix(tables[path], self.matrix_columns, self.draw_column)

        first = self.matrix[0]
        if len(self.matrix) > 1:
            return dict(zip(members, map(read, self.matrix), strict=True))
        if _is_fit(first) or self.classifier_column not in tables[first]:
            return read(first)
        parts = split_by(tables[first], str(self.classifier_column))
        if absent := [name for name in members if name not in parts]:
            raise InputError(
                f"{first} has matrices for {listing(parts)}, but none for {listing(absent)}. Add "
                "them, or choose classifiers with --where."
            )
        return {n: to_matrix(parts[n], self.matrix_columns, self.draw_column) for n in members}


def _is_fit(path: Path) -> bool:
    return path.is_dir() or path.suffix == ".safetensors"
