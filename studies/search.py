"""How often the search finds a binary of a given SNR, and how often it finds one in pure noise."""

from functools import partial

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.linalg import solve_triangular

import pci_jax
from pci_jax.simulation.paper import PAPER_BAND
from studies import injections
from studies.runner import Row, collect, options, print_table, save_figure

SNRS = (5, 6, 7, 8, 9, 10, 12, 20, 50, 200)
SAME_MODE = 6.0
"""Distance from the truth in f0, fdot and sky, in Fisher σ, within which a peak counts as the true one."""
NOISE_RUNS = 5
"""Records of pure noise for each one at an SNR."""


@jax.jit
def _profile(posterior: pci_jax.Posterior, offsets: jax.Array) -> jax.Array:
    """The log-likelihood at the best delays and amplitudes."""
    residual = posterior.residual(posterior.offsets(posterior.initial_position)[0], offsets)
    rows, fit = posterior.whitened(residual, posterior.noise.initial())
    return fit.gain - (rows.conj() * rows).real.sum()


def run(snr: float, seed: int) -> Row:
    """Search one record. An `snr` of 0 is pure noise."""
    # Each SNR has records of its own, so that the rates are independent.
    record, truth = injections.joint(1000 * round(snr + 1) + seed, snr)
    problem = pci_jax.prepare_binary(record, PAPER_BAND)
    known, posterior = problem.parts[0].known, problem.posterior
    row = known.summary["search"] | {"found": known.found}
    if not (snr and row["found"]):
        return row
    true, best = np.asarray(posterior.coordinates.locate(truth)), np.asarray(posterior.mode)[-4:]
    scale = np.asarray(posterior.scale)[-4:]
    return row | {
        "distance": np.linalg.norm(solve_triangular(np.linalg.cholesky(scale @ scale.T), true - best, lower=True)),
        "lead": float(_profile(problem.exact_posterior, best) - _profile(problem.exact_posterior, true)),
        "jumps": problem.stepping is not None,
    }


def main() -> None:
    arguments = options(__doc__, 20)
    lines = []
    for snr in SNRS:
        rows = collect(arguments.out / f"search-{snr}", partial(run, snr), arguments.count)
        found = [row for row in rows if row["found"]]
        elsewhere = [row for row in found if row["distance"] > SAME_MODE]
        beaten = sum(row["lead"] < 0 for row in found)
        lines.append([snr, len(found), len(found) - len(elsewhere), sum(row["jumps"] for row in elsewhere), beaten])
    print_table(
        ["SNR", f"Found of {arguments.count}", "At the truth", "Elsewhere, with jumps", "Truth fits better"], lines
    )
    noise = collect(arguments.out / "search-0", partial(run, 0), NOISE_RUNS * arguments.count)
    loudest, threshold = [row["snr"] for row in noise], noise[0]["threshold"]
    print(
        f"\nPure noise: {sum(row['found'] for row in noise)} false alarms in {len(noise)} records. The loudest candidates "
        f"have SNR {min(loudest):.2f} to {max(loudest):.2f}, and the threshold is {threshold:.2f}."
    )

    figure = Figure((9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    shares = np.array(lines)[:, 1:3] / arguments.count
    left.semilogx(SNRS, shares[:, 0], "o-", label="found")
    left.semilogx(SNRS, shares[:, 1], "x--", label="found at the truth")
    left.set(xlabel="optimal SNR", ylabel="share of injections")
    left.set_xticks([5, 10, 20, 50, 200], ["5", "10", "20", "50", "200"])
    right.hist(loudest, 15, color="grey")
    right.set(xlabel="SNR of the loudest candidate in pure noise", ylabel="records")
    for axes in (left, right):
        axes.axvline(threshold, color="black", ls=":", label="threshold")
    left.legend(frameon=False)
    save_figure(figure, arguments.out / "validation-search.png")


if __name__ == "__main__":
    main()
