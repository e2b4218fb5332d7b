"""The folder that `--out` names."""

import contextlib
import itertools
import os
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

from torchgb.core.errors import InputError, listing

FIT = "fit.safetensors"
LOGS = "tensorboard"


@contextlib.contextmanager
def result_folder(folder: Path, names: Collection[str], overwrite: bool) -> Iterator[Path]:
    """Yield a staging folder, whose files move into `folder` if the block ends without error.

    TensorBoard's logs are not staged, so that they can be watched. Each run has its own folder
    of them, and none is ever deleted.

    Args:
        folder: Where results go. It is made if need be.
        names: The files that the run may write.
        overwrite: Whether earlier files of those names may be replaced.
    """
    earlier = [name for name in names if (folder / name).exists()]
    if earlier and not overwrite:
        raise InputError(
            f"{folder} already holds {listing(earlier)}. Choose another folder, or add "
            "--overwrite to replace them."
        )
    new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as staging:
            yield Path(staging)
            written = os.listdir(staging)
            for name in written:
                Path(staging, name).replace(folder / name)
            for name in set(earlier) - set(written):  # It would be taken for this run's.
                (folder / name).unlink()
    finally:
        if new and not any(folder.iterdir()):
            folder.rmdir()


def fit_file(path: Path) -> Path:
    """Return a saved fit's file, given that or the folder that `--out` wrote."""
    return path / FIT if path.is_dir() else path


def log_dir(folder: Path, resumed: bool) -> Path:
    """Return `tensorboard/run-<n>` for the first unused n. A resumed run keeps the last one."""
    unused = next(n for n in itertools.count(1) if not (folder / LOGS / f"run-{n}").exists())
    return folder / LOGS / f"run-{max(unused - resumed, 1)}"
