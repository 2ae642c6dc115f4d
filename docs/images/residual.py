"""Draw residual.png from a fit of the file of docs/ranging.md: python docs/images/residual.py measurements.h5"""

import sys
from pathlib import Path

import jax

import pci_jax
from pci_jax.fit.spectra import residual_steps
from pci_jax.report.canvas import BLUE, GREY, INK, ORANGE, RED, new_figure, png
from pci_jax.report.spectra import averaged


def draw(file: str) -> bytes:
    """The power over the floor after each step, all on one axis."""
    frequencies, powers = residual_steps(pci_jax.estimate_delays(pci_jax.read_measurement(file)))
    grid, *means = averaged(frequencies, *powers.values(), points=60)
    figure = new_figure(8.4, 3.6)
    axes = figure.subplots()
    for name, mean, colour in zip(powers, means, (GREY, RED, ORANGE, BLUE), strict=True):
        axes.loglog(grid, mean, color=colour, linewidth=2, label=name)
    axes.axhline(1, color=INK, linewidth=0.8, linestyle="--", label="floor: readouts and test masses")
    axes.set(xlabel="frequency [Hz]", ylabel="power / floor", xlim=(grid[0], grid[-1]))
    axes.set_yticks([10.0**power for power in range(0, 17, 4)])
    axes.legend(loc="center left", bbox_to_anchor=(0.3, 0.52), frameon=False)
    return png(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Path(__file__).with_name("residual.png").write_bytes(draw(sys.argv[1]))
