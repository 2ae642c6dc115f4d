"""The catalogue's part of the Gibbs step. Cells whose windows have no bin in common move at once, under one `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from pci_jax.blocks.galaxy.atlas import colours
from pci_jax.blocks.galaxy.moves import Proposal, moved
from pci_jax.blocks.galaxy.population import FREQUENCY, SIZE
from pci_jax.blocks.galaxy.templates import Cell, Sources, Track, to_bins, to_series
from pci_jax.linalg.pytree import pytree, static
from pci_jax.linalg.small import matvec
from pci_jax.noise.model import State
from pci_jax.posterior.movers import Mover, RowNoise

MOVES = 4
"""In one visit to a cell."""
_CPU_LANES = 16
"""More would leave a core's cache. Other devices get all that can move at once."""
_ROUNDING = 1e-3
"""Bins by which a cell's bounds may differ from a checkpoint's."""


@pytree
class CatalogueMover(Mover):
    """Its state has the axes (cell, slot), in float32, since a whole Galaxy's draws would otherwise fill the memory.

    The slots have no order: a binary may be in any of its cell's.
    """

    track: Track
    cells: Cell
    proposal: Proposal
    places: Int[Array | np.ndarray, " cells"]
    """The first row of each window."""
    lanes: Int[Array | np.ndarray, "lanes steps"]
    """The cell that each lane visits in each step, or −1."""
    states: State
    """The reference, which the data already lack, and then draws to start from."""
    reference: Complex[Array | np.ndarray, "some 3"]
    """Its rows."""
    batch: int = static()

    reported = False

    @property
    def frame(self) -> np.ndarray:
        return np.stack(np.broadcast_arrays(np.asarray(self.cells.bounds), _ROUNDING))

    def initial(self) -> State:
        return {name: value[0] for name, value in self.states.items()}

    def starts(self, rng: np.random.Generator, chains: int) -> dict[str, np.ndarray]:
        count = len(self.states["points"])
        index = np.linspace(1, count - 1, chains).round().astype(int)
        return {name: value[index] for name, value in jax.device_get(self.states).items()}

    def rows(self, state: State) -> Array:
        def window(own: tuple[Cell, Sources]) -> Array:
            return to_bins(sum(jax.vmap(self.track.signal, (None, 0))(*own)))

        windows = jax.lax.map(window, (self.cells, sources_of(self.cells, state)), batch_size=self.batch)
        return (-jnp.asarray(self.reference)).at[self._rows(self.places)].add(windows)

    def step(self, key: Array, state: State, residual: Array, noise: RowNoise) -> tuple[State, Array]:
        into, back = self._transforms()

        def visit(key: Array, cell: Cell, proposal: Proposal, sources: Sources, bins: Array, middle: Array) -> Any:
            # The noise is taken to be constant across a window.
            whitener = noise.whiteners[jnp.minimum(middle, len(noise.whiteners) - 1)]
            series = into(matvec(whitener[None], bins))
            sources, left = moved(key, MOVES, self.track, cell.whitened(whitener), proposal, sources, series)
            return sources, matvec(_inverse(whitener)[None], back(left - series))

        def turn(carry: tuple[Sources, Array], own: tuple[Array, Array]) -> tuple[tuple[Sources, Array], None]:
            (sources, residual), (keys, index) = carry, own
            rows = self._rows(jnp.asarray(self.places)[index])
            held = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], (self.cells, self.proposal, sources))
            new, changes = jax.vmap(visit)(keys, *held, residual[rows], rows[:, rows.shape[1] // 2])  # type: ignore[call-arg]
            target = jnp.where(index < 0, len(self.places), index)
            sources = jax.tree.map(lambda every, each: every.at[target].set(each, mode="drop"), sources, new)
            return (sources, residual.at[rows].add(jnp.where(index[:, None, None] < 0, 0, changes))), None

        schedule = jax.random.split(key, self.lanes.shape[::-1]), jnp.asarray(self.lanes).T
        sources, residual = jax.lax.scan(turn, (sources_of(self.cells, state), residual), schedule)[0]
        return state_of(self.cells, sources), residual

    def parameters(self, state: State) -> dict[str, Array]:
        """Of every slot. An empty one has an amplitude of 0."""
        sources = jax.tree.map(lambda leaf: leaf.reshape(-1, leaf.shape[-1]), sources_of(self.cells, state))
        binaries = jax.vmap(self.track.binary)(sources)
        return {name: jnp.where(sources.present, values, 0) for name, values in binaries._asdict().items()}

    def _transforms(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        """`to_series` and `to_bins`. For lanes on several devices they are products, since XLA's FFT crashes there on a CPU."""
        if jax.typeof(self.lanes).sharding.mesh.shape.get("bins", 1) == 1:
            return to_series, to_bins
        matrix = to_series(np.eye(len(self.track.times)))
        return lambda bins: bins.T @ matrix, lambda series: matrix.conj() @ series.T

    def _rows(self, places: Any) -> Any:
        return places[:, None] + np.arange(len(self.track.times))[None]


def sources_of(cells: Cell, state: Any) -> Sources:
    """From states with any leading axes, in NumPy or JAX."""
    points = state["points"].astype(float)
    return Sources(
        points + _origins(cells, points.ndim), state["real"].astype(float) + 1j * state["imag"].astype(float)
    )


def state_of(cells: Cell, sources: Sources) -> dict[str, Any]:
    """The inverse of `sources_of`. Frequencies count from their windows, where float32 holds them well enough."""
    points, amplitudes = sources
    parts = {"points": points - _origins(cells, points.ndim), "real": amplitudes.real, "imag": amplitudes.imag}
    return {name: value.astype(np.float32) for name, value in parts.items()}


def plan_sweep(firsts: np.ndarray, visits: np.ndarray, width: int) -> Int[np.ndarray, "lanes steps"]:
    """For cells whose windows start at `firsts`, and which get so many `visits` each."""
    sets = [own[visits[own] > turn] for turn in range(visits.max()) for own in colours(firsts, width)]
    sets = [own for own in sets if len(own)]
    most = _CPU_LANES if jax.default_backend() == "cpu" else len(firsts)
    # The widest that wastes few of its lanes.
    fitting = (n for n in 2 ** np.arange(16) if n <= most and sum(-len(own) % n for own in sets) <= 0.25 * visits.sum())
    lanes = max(fitting)
    return (
        np.concatenate([np.pad(own, (0, -len(own) % lanes), constant_values=-1) for own in sets]).reshape(-1, lanes).T  # type: ignore[arg-type]
    )


def _origins(cells: Cell, axes: int) -> Float[Any, "*batch cells 1 7"]:
    origins = cells.first[:, None, None] * (np.arange(SIZE) == FREQUENCY)[None, None]
    return origins.reshape(*[1] * (axes - 3), *origins.shape)


def _inverse(matrix: Array) -> Array:
    cofactors = jnp.cross(jnp.roll(matrix, -1, 0), jnp.roll(matrix, -2, 0))
    return cofactors.T / jnp.sum(cofactors[0] * matrix[0])
