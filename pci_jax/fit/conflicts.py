"""What cannot go together in one fit, and why. Any other block works with any model."""

from collections.abc import Sequence

from pci_jax.blocks.galaxy.block import Binaries
from pci_jax.blocks.known.block import KnownBinaries
from pci_jax.blocks.mergers.block import Mergers
from pci_jax.blocks.one_merger.block import OneMerger
from pci_jax.blocks.parts import Finder
from pci_jax.errors import InputError
from pci_jax.posterior.model import Model


def refuse_conflicts(finders: Sequence[Finder], model: Model) -> None:
    """Raise for the first row of the table that applies."""
    names = [finder.name for finder in finders]
    merger, catalogue = (
        any(isinstance(finder, kind) for finder in finders) for kind in (Mergers | OneMerger, Binaries | KnownBinaries)
    )
    taper, regression = model.taper is not None, model.covariance == "regression"
    table = (
        (
            len(set(names)) < len(names),
            f"the blocks are called {', '.join(names)}, but each needs a name of its own; one Binaries and one Mergers "
            "cover the whole band",
        ),
        (
            merger and model.exact,
            "a merger tries dozens of waveforms in each step, which on all bins would take hours. Its fast likelihood "
            "is checked against the exact one; drop --exact",
        ),
        (
            any(isinstance(finder, Binaries) for finder in finders) and model.exact,
            "a catalogue tries dozens of templates for each binary in each step, which on all bins would take hours. Its "
            "windows are checked against the exact likelihood; drop --exact",
        ),
        (
            (merger or catalogue) and taper,
            "a taper mixes each bin with its neighbours, which the bases of a merger and of a catalogue do not hold; drop "
            "the taper",
        ),
        (
            any(finder.moves_glitches for finder in finders) and not model.glitches,
            "the glitches are a block of this fit, but its model does not look for them; drop Glitches() or glitches=False",
        ),
        (
            not finders and (regression or taper),
            "the covariance regression and the taper act on a source's band; ranging has a Ψ per subband",
        ),
    )
    for applies, reason in table:
        if applies:
            raise InputError(reason)
