"""The choices that a user makes about a fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from pci_jax.errors import InputError
from pci_jax.noise.model import NoiseModel
from pci_jax.projection.tdi import BASES, Basis
from pci_jax.terms.linear import LinearTerm


@dataclass(frozen=True, kw_only=True)
class Model:
    """What to assume. The defaults are PCI with a full covariance and marginalised edge terms."""

    basis: str | Basis = "pci"
    """"pci", "xyz", "sagnac", "aet", or a function like `null_basis` that returns any TDI matrix."""
    covariance: Literal["full", "diagonal", "regression"] | Callable[..., NoiseModel] = "full"
    """A constant Ψ per subband, its diagonal alone ("unoptimised"), or the Hoff–Niu regression on frequency.

    A function that returns a `NoiseModel` gives your own.
    """
    taper: tuple[str, int] | None = None
    """Window and p0 of the paper's tapered delay operator, in place of the edge terms."""
    exact: bool = False
    """Sample the exact likelihood instead of the compressed one."""
    whole_band: bool = False
    """Let all usable frequencies serve the delays, while the source stays in its band."""
    widen: bool = True
    """Do that unasked where the source's band does not hold the delays, as with locked lasers."""
    blind: bool = False
    """Take neither a start nor a trend from the pseudoranges."""
    delay_order: int | None = None
    """Order of the polynomial correction to the delays' trend."""
    priors: Mapping[str, Any] = field(default_factory=dict)
    """NumPyro distributions by parameter name, in place of the defaults."""
    amplitude_prior: Literal["isotropic", "flat"] = "isotropic"
    """Uniform in amplitude and cos(inclination), or the paper's: flat in the four linear amplitudes."""
    terms: Sequence[LinearTerm] = ()
    """Further parts of the links to integrate out. Tilt-to-length noise needs no entry here."""
    glitches: bool = True
    """Find glitches and take them out."""

    def __post_init__(self) -> None:
        choices = {
            "basis": BASES,
            "covariance": ("full", "diagonal", "regression"),
            "amplitude_prior": ("isotropic", "flat"),
        }
        for name, allowed in choices.items():
            value = getattr(self, name)
            if not callable(value) and value not in allowed:
                raise InputError(f"{name} is {value!r}, but must be one of {', '.join(allowed)}")
        if self.covariance == "regression" and (self.taper is not None or self.whole_band):
            raise InputError(
                "the covariance regression needs the independent bins of one band; drop the taper and the whole band"
            )

    @property
    def has_bin_noise(self) -> bool:
        """Whether the noise may vary from bin to bin, so that the bins cannot be compressed."""
        return self.covariance not in ("full", "diagonal")
