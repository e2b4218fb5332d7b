"""Read cells from .h5ad files and tables."""

import contextlib
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from torchgb.core.errors import InputError
from torchgb.io.dialect import Dialect
from torchgb.io.sources import STDIN, import_extra
from torchgb.io.tables import read_rows

_HDF5 = b"\x89HDF"


def read_cells(
    path: Path,
    text_columns: Collection[str],
    id_column: str | None,
    dialect: Dialect | None = None,
    named: Collection[str] = (),
    scope: contextlib.ExitStack | None = None,
) -> Any:
    """Return AnnData, or a DataFrame with a row per cell. See `read_table`.

    Given a `scope`, AnnData's matrices stay in the file, which is open until that ends.
    """
    start = b""
    if path != STDIN and path.is_file():  # A pipe can be read only once.
        with path.open("rb") as file:
            start = file.read(4)
    if start != _HDF5 and path.suffix.lower() != ".h5ad":
        return read_rows(path, id_column, text_columns, dialect, named)
    anndata = import_extra(str(path), "anndata", "anndata")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of old formats, and of names that occur twice.
            return _backed(anndata, path, scope) if scope else anndata.read_h5ad(path)
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not a whole .h5ad file ({error}). Write it again with AnnData's write_h5ad."
        ) from error


def _backed(anndata: Any, path: Path, scope: contextlib.ExitStack) -> Any:
    """AnnData's own backed mode reads every layer and embedding into memory."""
    import h5py

    file = scope.enter_context(h5py.File(path, "r"))
    if file.attrs.get("encoding-type") != "anndata":  # Of before version 0.8.
        return anndata.read_h5ad(path)

    def matrix(stored: Any) -> Any:
        return anndata.io.sparse_dataset(stored) if isinstance(stored, h5py.Group) else stored

    parts = {name: anndata.io.read_elem(file[name]) for name in ("obs", "var")}
    parts["layers"] = {name: matrix(stored) for name, stored in file.get("layers", {}).items()}
    if "raw/X" in file:
        parts["raw"] = {"X": matrix(file["raw/X"]), "var": anndata.io.read_elem(file["raw/var"])}
    return anndata.AnnData(matrix(file.get("X")), **parts)
