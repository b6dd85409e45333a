"""The file of a saved fit: a zip of ``state.json`` and one ``.npy`` file for each array."""

import io
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from lpsfrailty._errors import DataError
from lpsfrailty._fit.fit import Fit
from lpsfrailty._io.fits import from_state, to_state
from lpsfrailty._io.state import VERSION
from lpsfrailty._io.values import Packer, UnsavableError, unpack
from lpsfrailty._numerics import Array

_FORMAT = "lpsfrailty"


def write(fits: Sequence[Fit], stream: IO[bytes]) -> None:
    """Write one fit, or the fits of a pool, to an open file."""
    packer, states = Packer(), [to_state(fit) for fit in fits]
    try:
        state = packer.pack_checked({"imputations": states} if len(fits) > 1 else states[0])
    except UnsavableError as error:
        raise DataError(
            f"In the data's labels or index, {error}. Convert them to text and fit again."
        ) from None
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(
            "state.json", json.dumps({"format": _FORMAT, "version": VERSION, "state": state})
        )
        for number, array in enumerate(packer.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def save(fits: Sequence[Fit], path: str | os.PathLike[str]) -> None:
    """Write fits to a temporary file and then rename it, so that a failure spoils no old file."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"There is no folder {str(target.parent)!r} to save into. Create it first."
        )
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with temporary.open("xb") as stream:
            if target.is_file():
                shutil.copymode(target, temporary)
            write(fits, stream)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _read_array(content: bytes) -> Array:
    """Read an .npy file, having checked that it holds all that its header declares."""
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if math.prod(shape) * max(dtype.itemsize, 1) != len(content) - stream.tell():
        raise ValueError(f"an array declares the shape {shape}, which its contents do not fill")
    stream.seek(0)
    return np.load(stream, allow_pickle=False)


def _consistent(fit: Fit) -> Fit:
    """Check the counts that later work would take memory for."""
    for submodel in fit.submodels:
        design, rows = submodel.design, submodel.design.rows
        clusters, strata = (
            0 if labels is None else len(labels) for labels in (design.clusters, design.strata)
        )
        declared = len(design.index), clusters, max(strata, 1), len(design.names)
        if declared != (len(rows), rows.n_clusters, rows.n_strata, len(submodel.coefficients)):
            raise ValueError("its labels do not match its rows")
    return fit


def read(
    stream: IO[bytes], name: str, given: Mapping[str, Any], caller: Mapping[str, Any]
) -> list[Fit]:
    """Read a fit, or those of a pool, from an open file; the zip's checksums reveal any damage."""
    try:
        with zipfile.ZipFile(stream) as archive:
            manifest = json.loads(archive.read("state.json"))
            if manifest["format"] != _FORMAT:
                raise ValueError("another program's file")
            if (version := manifest["version"]) <= VERSION:
                state = unpack(manifest["state"], lambda k: _read_array(archive.read(f"{k}.npy")))
                first, *others = state.get("imputations", [state])
                return [
                    _consistent(from_state(each, version, given, caller))
                    for each in (first, *others)
                ]
    except MemoryError as error:
        raise DataError(
            f"{name} needs more memory than there is. It is damaged, or too large for this machine."
        ) from error
    except Exception as error:
        raise DataError(
            f"{name} is damaged, or is not a fit written by save() ({error}). "
            "A pickled fit is opened with pickle.load."
        ) from error
    raise DataError(
        f"{name} was saved by a newer version of lpsfrailty, in format {version}; this version "
        f"reads formats up to {VERSION}. Upgrade lpsfrailty to open it."
    )
