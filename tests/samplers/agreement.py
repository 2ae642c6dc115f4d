"""Whether two sets of chains come from one distribution."""

import numpy as np
from numpyro.diagnostics import effective_sample_size

from pci_jax.sources.angles import contiguous_angles


def _mean_and_variance_of_mean(series):
    return series.mean((0, 1)), series.var((0, 1)) / effective_sample_size(series)


def assert_agree(draws, reference):
    """Each parameter's mean and variance agree within four Monte Carlo errors. Axes are (chain, draw, ...)."""
    draws = contiguous_angles({name: np.asarray(value) for name, value in draws.items()}, reference)
    scores, ratios = [], []
    for name, values in draws.items():
        pair = [(x - reference[name][0, 0]) / reference[name].std((0, 1)) for x in (values, reference[name])]
        for series in (pair, [(x - x.mean((0, 1))) ** 2 for x in pair]):
            (first, first_variance), (second, second_variance) = map(_mean_and_variance_of_mean, series)
            scores.append(np.abs((first - second) / np.sqrt(first_variance + second_variance)).max())
        # One visit to a rare and distant mode would decide the width.
        first, second = (x.clip(*np.quantile(x, [0.002, 0.998], (0, 1), keepdims=True)).std((0, 1)) for x in pair)
        ratios.extend(np.ravel(first / second))
    report = (
        f"means {max(scores[::2]):.1f}, variances {max(scores[1::2]):.1f}, widths {min(ratios):.3f}–{max(ratios):.3f}"
    )
    print(report)
    assert np.max(scores) < 4, report
    # Chains that hardly move have errors so large that they would agree with anything.
    assert 0.85 < min(ratios) <= max(ratios) < 1.15, report
