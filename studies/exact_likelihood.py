"""Whether sampling the compressed and the exact likelihood gives the same posterior, on the paper's case."""

from collections.abc import Mapping

import numpy as np

import pci_jax
from pci_jax.instrument.links import LINKS
from pci_jax.samplers.convergence import import_arviz
from pci_jax.simulation.paper import PAPER_BAND, paper_case
from pci_jax.sources.angles import contiguous_angles
from studies.injections import SAMPLER
from studies.runner import Row, collect, options, print_table


def compare(first: Mapping[str, np.ndarray], second: Mapping[str, np.ndarray]) -> dict[str, list[float]]:
    """For each parameter: the shift of the mean in σ, the ratio of the σ, and both in Monte Carlo errors."""
    arviz, second, result = import_arviz(), contiguous_angles(second, first), {}
    pairs = {link: [draws["delays"][..., k] for draws in (first, second)] for k, link in enumerate(LINKS)}
    pairs |= {name: [first[name], second[name]] for name in pci_jax.Binary._fields if name in first}
    for name, pair in pairs.items():
        scaled = [(values - pair[0].mean()) / pair[0].std() for values in pair]
        errors = [np.linalg.norm([arviz.mcse(values, method=method) for values in scaled]) for method in ("mean", "sd")]
        shift, ratio = scaled[1].mean(), scaled[1].std()
        result[name] = [shift, ratio, shift / errors[0], (ratio - 1) / errors[1]]
    return result


def run(seed: int) -> Row:
    """Both fits of one record, with chains of different seeds."""
    problems = (
        pci_jax.prepare_binary(paper_case(seed), PAPER_BAND, model=pci_jax.Model(exact=exact))
        for exact in (False, True)
    )
    return compare(
        *(pci_jax.sample(problem, seed=2 * seed + k, sampler=SAMPLER).draws for k, problem in enumerate(problems))
    )


def main() -> None:
    arguments = options(__doc__, 1)
    for row in collect(arguments.out / "exact", run, arguments.count):
        header = ["Parameter", "Shift / σ", "Ratio of σ", "Shift / its error", "(Ratio − 1) / its error"]
        print_table(header, ([name, *values] for name, values in row.items()))


if __name__ == "__main__":
    main()
