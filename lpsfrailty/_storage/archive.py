"""The file: a zip of ``state.json`` and one ``.npy`` file for each array."""

import io
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from lpsfrailty._errors import DataError
from lpsfrailty._fit.base import Fit
from lpsfrailty._numerics import Array
from lpsfrailty._storage.migrations import migrated
from lpsfrailty._storage.state import VERSION, from_state, to_state
from lpsfrailty._storage.values import Packer, UnsavableError, unpack

_FORMAT = "lpsfrailty"


def write(fit: Fit, stream: IO[bytes]) -> None:
    """Write a fit to an open file."""
    packer = Packer()
    try:
        manifest = {"format": _FORMAT, "version": VERSION, "state": packer.pack(to_state(fit))}
    except UnsavableError as error:
        raise DataError(
            f"In the data's labels or index, {error}. Convert them to text and fit again."
        ) from None
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("state.json", json.dumps(manifest))
        for number, array in enumerate(packer.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit beside its destination, and move it there only once it is whole."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(target.parent)!r} to save into.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as stream:
            if target.is_file():
                shutil.copymode(target, draft)
            write(fit, stream)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(stream: IO[bytes], name: str, given: Mapping[str, Any], caller: Mapping[str, Any]) -> Fit:
    """Read a fit from an open file; the zip's checksums reveal any damage."""
    try:
        with zipfile.ZipFile(stream) as archive:

            def array(number: int) -> Array:
                return np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)

            manifest = json.loads(archive.read("state.json"))
            if manifest["format"] != _FORMAT:
                raise ValueError("another program's file")
            if (version := manifest["version"]) <= VERSION:
                return from_state(
                    migrated(unpack(manifest["state"], array), version), given, caller
                )
    except MemoryError:
        raise
    except Exception as error:
        raise DataError(
            f"{name} is damaged, or is not a fit written by save() ({error}). "
            "A pickled fit is opened with pickle.load."
        ) from error
    raise DataError(
        f"{name} was saved by a newer version of lpsfrailty, in format {version}; this version "
        f"reads formats up to {VERSION}. Upgrade lpsfrailty to open it."
    )
