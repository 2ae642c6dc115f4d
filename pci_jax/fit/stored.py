"""A fit as its files hold it, which is all that a report needs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pci_jax.blocks.parts import Group
from pci_jax.fit.spectra import Spectra
from pci_jax.fit.storable import storable
from pci_jax.samplers.convergence import import_arviz
from pci_jax.samplers.progress import Draws

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, eq=False)
class Results:
    """What `read_results` returns: a `Fit` without its record and its posterior."""

    summary: dict[str, Any]
    """What summary.json holds."""
    groups: Mapping[str, Group]

    @property
    def draws(self) -> Draws:
        """By parameter name, with axes (chain, draw, ...), in SI units and radians."""
        return self.arrays("posterior")

    @property
    def statistics(self) -> Draws:
        """The sampler's, under ArviZ's names."""
        return self.arrays("sample_stats")

    @property
    def warnings(self) -> list[str]:
        """Everything that is wrong with this fit. Empty for a clean one."""
        return list(self.summary["warnings"])

    @property
    def units(self) -> dict[str, str]:
        """Of those draws whose unit is known."""
        return {
            name: own["units"] for name, (_, _, own) in self.groups["posterior"].variables.items() if "units" in own
        }

    @cached_property
    def spectra(self) -> Spectra | None:
        """None for the results of a release that did not store them."""
        return Spectra.from_group(self.groups["spectra"]) if "spectra" in self.groups else None

    def arrays(self, group: str) -> Draws:
        """The variables of a group."""
        return {name: values for name, (_, values, _) in self.groups[group].variables.items()}

    def delay_course(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Time stamps across the record, and the posterior mean and standard deviation of the delays there, s."""
        course = self.arrays("delay_course")
        return np.asarray(self.groups["delay_course"].coordinates["time"]), course["mean"], course["sd"]

    def storable_groups(self) -> dict[str, Group]:
        """Under names that netCDF allows."""
        return {name: Group(*storable(*group)) for name, group in self.groups.items()}

    def to_datatree(self) -> "xarray.DataTree":
        """The groups of posterior.nc, among them ArviZ's `posterior`, `sample_stats` and `log_likelihood`."""
        import xarray  # With pandas it takes most of a second, which no command needs to spend.

        return xarray.DataTree.from_dict(
            {name: xarray.Dataset(*group) for name, group in self.storable_groups().items()}
        )

    def to_arviz(self) -> Any:
        """The draws as the installed ArviZ wants them: a DataTree for version 1, InferenceData before."""
        arviz, tree = import_arviz(), self.to_datatree()
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree
