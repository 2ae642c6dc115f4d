"""From a record and a list of blocks to a `Problem`. The other `prepare_*` functions are such lists."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from pci_jax.blocks.binaries.loudest import LoudestBinary
from pci_jax.blocks.binaries.templates import FALSE_ALARM
from pci_jax.blocks.galaxy.block import Binaries
from pci_jax.blocks.glitches import Glitches
from pci_jax.blocks.known.block import KnownBinaries
from pci_jax.blocks.mergers.block import Mergers
from pci_jax.blocks.noise.component import NoiseComponent
from pci_jax.blocks.one_merger.block import OneMerger
from pci_jax.blocks.own import Block, OwnFinder
from pci_jax.blocks.parts import Finder
from pci_jax.blocks.signal import Signal
from pci_jax.errors import InputError
from pci_jax.fit.noise import check_components, prepare_noise, with_components
from pci_jax.fit.problem import Problem
from pci_jax.fit.search import searched
from pci_jax.instrument.measurement import Measurement
from pci_jax.instrument.orbits import Orbits
from pci_jax.posterior.model import Model
from pci_jax.samplers.chains import Checkpoint
from pci_jax.sources.mergers.merger import Waveform
from pci_jax.sources.mergers.phenomd import imr_phenom_d
from pci_jax.sources.source import Function, Source


def prepare_fit(
    measurement: Measurement,
    blocks: Sequence[Block | Binaries | Glitches | KnownBinaries | Mergers | Signal],
    band: tuple[float, float] | None = None,
    *,
    orbits: Orbits | None = None,
    model: Model = Model(),
    components: Sequence[NoiseComponent] | None = None,
    checkpoint: Checkpoint | None = None,
) -> Problem:
    """One posterior of the delays, the noise and any sources, which are blocks over one residual.

    Each block searches what the others' best fits leave, until they agree. Their order does not matter. `sample` then
    moves them in turn, and so does `pci_kernel`.

    Args:
        measurement: The record.
        blocks: Any of `Binaries()`, `KnownBinaries(...)`, `Mergers()`, `Glitches()`, `Signal(source, start)` and
            instances of your own subclasses of `Block`. With none, this is `prepare_ranging`.
        band: The lowest and highest frequency, Hz. By default all that is usable from 0.1 to 90 mHz, or for known
            binaries alone what they span.
        orbits: For the sources' response. By default the record's own, or else `analytic_orbits`, with a warning.
        model: What to assume.
        components: If this is a list, even an empty one, what the sources leave is also taken apart as in
            `prepare_noise`: into the readouts, the test masses, the foreground if there are orbits, and these.
        checkpoint: A `CheckpointFile` for the searches of `Binaries` and `Mergers`, other than that of `sample`. A call
            that is repeated ranges the record again, skips what those have saved, and gives the same problem.
    """
    listed = isinstance(blocks, Sequence)
    if not (listed and all(isinstance(block, Block | Finder) for block in blocks)):
        raise InputError(
            f"the blocks are {blocks!r}, but a list is needed, of Binaries(), Mergers(), Signal(source, start) or "
            "instances of subclasses of Block"
        )
    signals = [block for block in blocks if isinstance(block, Signal)]
    finders = [OwnFinder(block) if isinstance(block, Block) else block for block in blocks if block not in signals]
    if components is not None:
        check_components(components, replace(model, priors={}))
        if not blocks:
            return prepare_noise(measurement, components, band, orbits=orbits, model=model)
    finders += [Signal.summed(signals)] if signals else []
    problem = searched(measurement, finders, band, orbits, model, checkpoint)
    return _as_asked(problem, model) if components is None else with_components(problem, components)


def prepare_ranging(
    measurement: Measurement,
    band: tuple[float, float] | None = None,
    *,
    orbits: Orbits | None = None,
    model: Model = Model(),
) -> Problem:
    """The posterior of the delays and the noise.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz. By default all that are usable.
        orbits: They give the delays a trend if pseudoranges do not, and tell the two directions of an arm apart.
        model: What to assume.
    """
    return prepare_fit(measurement, [], band, orbits=orbits, model=model)


def prepare_binary(
    measurement: Measurement, band: tuple[float, float], *, orbits: Orbits | None = None, model: Model = Model()
) -> Problem:
    """The posterior of the delays, the noise and the loudest binary in a band, which a search finds inside the priors.

    If the band holds no source, the posterior has none, and the fit warns. If the sky has several modes, `sample` passes
    between them. The problem's `posterior` is centred on the heaviest, where a gradient sampler of your own will stay.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz.
        orbits: For the source's response. By default the record's own, or else `analytic_orbits`, with a warning.
        model: What to assume.
    """
    return _in_position(searched(measurement, [LoudestBinary()], band, orbits, model), model)


def prepare_binaries(
    measurement: Measurement,
    band: tuple[float, float] | None = None,
    *,
    orbits: Orbits | None = None,
    model: Model = Model(),
    false_alarm: float = FALSE_ALARM,
) -> Problem:
    """The posterior of the delays, the noise and every binary in a band that a search finds.

    The binaries are part of the posterior's state, which its `gibbs_step` moves. Its position holds the delays alone.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz. By default all that is usable from 0.1 to 25 mHz.
        orbits: For the source's response. By default the record's own, or else `analytic_orbits`, with a warning.
        model: What to assume.
        false_alarm: The probability that noise alone gives a binary.
    """
    return prepare_fit(measurement, [Binaries(false_alarm=false_alarm)], band, orbits=orbits, model=model)


def prepare_merger(
    measurement: Measurement,
    band: tuple[float, float] | None = None,
    *,
    orbits: Orbits | None = None,
    model: Model = Model(),
    waveform: Waveform = imr_phenom_d,
) -> Problem:
    """The posterior of the delays, the noise and the loudest merger in the record, which a search finds.

    If the record holds no merger, the posterior has none, and the fit warns. It also warns, or refuses, if the merger
    seems to lie beyond the prior, the searched masses or the record.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz. By default all that is usable from 0.1 to 90 mHz.
        orbits: For the source's response. By default the record's own, or else `analytic_orbits`, with a warning.
        model: What to assume.
        waveform: As for `Merger`. It must have the parameters of the default, and only its dominant harmonic.
            `Mergers` takes one with more.
    """
    return _in_position(searched(measurement, [OneMerger(waveform)], band, orbits, model), model)


def prepare_signal(
    measurement: Measurement,
    band: tuple[float, float],
    signal: Source | Function,
    start: Mapping[str, float],
    *,
    model: Model = Model(),
    orbits: Orbits | None = None,
) -> Problem:
    """The posterior of the delays, the noise and the scalar parameters of any signal in a band.

    The likelihood is that of `prepare_likelihood`, or the exact one if the signal is too wide for that.

    Args:
        measurement: The record.
        band: The lowest and highest frequency, Hz.
        signal: A `Source`, or a JAX function `(parameters, frequencies)` that returns (bins, 6) link data at
            consecutive DFT bins, scaled like `to_fourier`.
        start: A value for each parameter, on the slope of the mode. Nothing is searched for.
        model: What to assume. Its `priors` need an entry for each parameter to which the source gives no range.
        orbits: They give the delays a trend if pseudoranges do not, and tell the two directions of an arm apart.
    """
    return prepare_fit(measurement, [Signal(signal, start)], band, orbits=orbits, model=model)


def _as_asked(problem: Problem, model: Model) -> Problem:
    return replace(problem, posterior=problem.exact_posterior) if model.exact else problem


def _in_position(problem: Problem, model: Model) -> Problem:
    """The problem of one source, with that in the posterior's position, where any sampler can move it."""
    for name, part in problem.stepped.items():
        posterior, exact = part.in_position(problem.posterior, problem.posterior.movers[name])
        problem = replace(problem, posterior=posterior, exact=exact, stepping=(problem, posterior))
    return _as_asked(problem, model)
