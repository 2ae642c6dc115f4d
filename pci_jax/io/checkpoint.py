"""A sampler's progress on disk."""

import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pci_jax.errors import InputError
from pci_jax.io.archive import open_archive
from pci_jax.io.atomic import atomic_path

FORMAT_VERSION = 2
"""In version 1, one binary, a catalogue and a merger had layouts of their own, which `pci_jax.fit.earlier` reads."""


@dataclass(frozen=True)
class CheckpointFile:
    """A checkpoint for `sample`, which resumes from it if it exists and gives the draws of an unbroken run."""

    path: Path
    """Where it is kept."""
    identity: dict[str, Any]
    """Whatever decides the draws, as JSON values. A checkpoint with another identity is refused."""

    def save(self, arrays: dict[str, np.ndarray]) -> None:
        """Replace the checkpoint atomically."""
        header = json.dumps({"format_version": FORMAT_VERSION, "identity": self.identity})
        contents: dict[str, Any] = {"header": np.array(header), **arrays}
        with atomic_path(Path(self.path), overwrite=True) as scratch, scratch.open("wb") as file:
            np.savez(file, **contents)

    def load(self) -> dict[str, np.ndarray] | None:
        """The saved arrays, or None if nothing is saved yet."""
        if not Path(self.path).exists():
            return None
        before, arrays = self.read()
        now = json.loads(json.dumps(self.identity))
        if changed := [
            f"{name} was {before[name]}, not {now.get(name)}" for name in before if before[name] != now.get(name)
        ]:
            raise InputError(
                f"{self.path} belongs to another run: {'; '.join(changed)}. Repeat that run's command to resume it"
            )
        return arrays

    def read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The identity that is saved, whatever it is, and the arrays."""
        with open_archive(Path(self.path), "start afresh with --overwrite") as archive:
            try:
                # Reading a member whole checks its sum, before NumPy trusts the shape in its header.
                members = {name: io.BytesIO(archive.read(name)) for name in archive.namelist()}
                arrays = {name.removesuffix(".npy"): np.lib.format.read_array(data) for name, data in members.items()}
                header = json.loads(str(arrays.pop("header")))
            except (ValueError, KeyError) as error:
                raise InputError(f"{self.path} is not a pci-jax checkpoint; start afresh with --overwrite") from error
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format {header['format_version']}, from a newer pci-jax; upgrade to resume it"
            )
        return header["identity"], arrays
