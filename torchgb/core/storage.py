"""The one file format: tensors in safetensors, with versioned JSON metadata."""

import collections
import glob
import json
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchgb.core.errors import InputError

FORMAT_VERSION = 1
_KEY = "torchgb"
_LONGEST_HEADER = 95_000_000  # safetensors takes 100 MB. Longer metadata become the tensor `_KEY`.


def _write_atomically(path: Path, tensors: dict[str, Tensor], header: str) -> None:
    """Write so that `path` holds either its earlier content or all of the new, never a part."""
    # A folder, since safetensors may make a temporary file of its own beside the one it writes.
    folder = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    folder.mkdir()
    try:
        partial = folder / "file"
        partial.touch()
        mode = partial.stat().st_mode  # As the user's umask has it. safetensors sets its own.
        safetensors.torch.save_file(tensors, partial, {_KEY: header})
        partial.chmod(mode)
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except safetensors.SafetensorError as error:
        raise OSError(f"{path} could not be written: {error}") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def clear_partial(path: Path) -> None:
    """Remove what writes to `path` left behind when they were killed."""
    for folder in path.parent.glob(f".{glob.escape(path.name)}.????????.partial"):
        shutil.rmtree(folder, ignore_errors=True)


def write(
    path: str | os.PathLike[str],
    tensors: Mapping[str, Tensor],
    metadata: Mapping[str, Any],
    *,
    overwrite: bool,
) -> None:
    """Store tensors and metadata at `path`, making its folder if need be."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'fit.safetensors'}.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
    header = json.dumps({"format_version": FORMAT_VERSION, **metadata})
    plain = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    if len(header) + header.count('"') + header.count("\\") > _LONGEST_HEADER:  # As it is escaped.
        plain[_KEY] = torch.frombuffer(bytearray(header, "ascii"), dtype=torch.uint8)
        header = json.dumps({"format_version": FORMAT_VERSION, "in_tensor": True})
    # safetensors refuses shared memory. Draws can be too large to copy without need.
    users = collections.Counter(value.untyped_storage().data_ptr() for value in plain.values())
    for name, value in plain.items():
        if users[value.untyped_storage().data_ptr()] > 1:
            plain[name] = value.clone()
    path.parent.mkdir(parents=True, exist_ok=True)
    _write_atomically(path, plain, header)


def read(
    path: str | os.PathLike[str],
    what: str = "saved fit",
    remedy: str = "Open a whole file made by fit.save() or --out.",
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return the tensors, on the CPU, and the metadata at `path`, which should hold a `what`."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            header = (file.metadata() or {}).get(_KEY)
            if header is None:
                raise InputError(
                    f"{path} is a safetensors file, but torchgb did not write it. {remedy}"
                )
            metadata = json.loads(header)
            version = metadata["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, and this torchgb reads versions up to "
                    f"{FORMAT_VERSION}. Upgrade torchgb."
                )
            names = file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
            if metadata.get("in_tensor"):
                metadata = json.loads(tensors.pop(_KEY).numpy().tobytes())
            return tensors, metadata
    except (safetensors.SafetensorError, json.JSONDecodeError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not a {what}, or is cut short or damaged ({error}). {remedy}"
        ) from error
