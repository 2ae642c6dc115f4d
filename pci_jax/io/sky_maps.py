"""A merger's place on the sky as a HEALPix FITS file, which healpy and ligo.skymap open."""

import io
import math

import numpy as np

from pci_jax._version import __version__
from pci_jax.blocks.sky_modes import SkyDensity
from pci_jax.errors import InputError
from pci_jax.fit.stored import Results
from pci_jax.sources.mergers.merger import SKY

FORMAT_VERSION = 1
_OBLIQUITY = math.radians(23.4392911)
_PIXELS, _FINEST = 400, 512
"""About so many pixels make up the 90% region, up to this NSIDE."""
_DRAWS = 1_000_000


def sky_map_files(results: Results) -> dict[str, bytes]:
    """One for each of the summary's `mergers`, by file name."""
    files = {}
    for k in range(len(results.summary.get("mergers", ()))):
        density = SkyDensity.of(*(results.draws[f"merger_{name}"][..., k] for name in ("sky_mode", *SKY)))
        if density.kernels:
            files[f"merger-{k}-sky.fits"] = _fits(density, f"merger-{k}")
    return files


def _fits(density: SkyDensity, name: str) -> bytes:
    """The probability in each pixel, in equatorial coordinates and nested order."""
    try:
        from astropy.io import fits
        from astropy_healpix import xyz_to_healpix
    except ImportError as error:
        raise InputError(
            f'a sky map needs astropy-healpix, which cannot be imported ({error}); pip install "pci-jax[mergers]"'
        ) from error
    sphere, cos, sin = 4 * math.pi * math.degrees(1) ** 2, math.cos(_OBLIQUITY), math.sin(_OBLIQUITY)
    side = int(np.clip(2 ** math.ceil(math.log2(_PIXELS * sphere / (12 * density.area())) / 2), 16, _FINEST))
    x, y, z = density.directions(np.random.default_rng(0), _DRAWS).T
    counts = np.bincount(
        xyz_to_healpix(x, cos * y - sin * z, sin * y + cos * z, side, order="nested"), minlength=12 * side**2
    )
    table = fits.BinTableHDU.from_columns([fits.Column("PROB", "E", "pix-1", array=counts / counts.sum())])
    table.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", COORDSYS="C", NSIDE=side, INDXSCHM="IMPLICIT")
    table.header.update(OBJECT=name, INSTRUME="LISA", CREATOR=f"pci-jax {__version__}", FORMATV=FORMAT_VERSION)
    table.writeto(buffer := io.BytesIO())
    return buffer.getvalue()
