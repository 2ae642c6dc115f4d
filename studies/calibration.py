"""P–P tests of the whole pipeline on injections from the prior, and its widths beside the Cramér–Rao bound."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.stats
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import pci_jax
from pci_jax.simulation.calibration import Calibration, Trial, assess, run_trial
from studies import bounds, injections, merger_prior
from studies.runner import Row, collect, options, print_table, save_figure


class Study(NamedTuple):
    """One kind of record, and how it is fitted."""

    count: int
    """Injections. It is fixed here, before any result is seen."""
    inject: Callable[..., injections.Injection]
    prepare: Callable[..., pci_jax.Problem] = pci_jax.prepare_ranging
    widths: tuple[Callable[[pci_jax.Fit, Row], bounds.Widths], ...] = (bounds.delay_widths,)
    sampler: pci_jax.Sampler = injections.SAMPLER
    describe: Callable[[pci_jax.Fit, Row], Row] = lambda fit, truth: {}
    """What else to keep of a fit."""


STUDIES = {
    "joint": Study(
        1000,
        injections.joint,
        injections.prepare_joint,
        (bounds.delay_widths, bounds.binary_widths),
    ),
    "constant": Study(200, injections.constant),
    "flexing": Study(200, injections.flexing),
    "gaps": Study(200, injections.gaps),
    "flight": Study(200, injections.flight, widths=(bounds.delay_widths, bounds.coupling_widths)),
    "glitches": Study(200, injections.glitches),
    "mergers": Study(
        100,
        merger_prior.injection,
        merger_prior.prepare,
        (bounds.delay_widths, merger_prior.widths),
        pci_jax.Sampler(chains=2, warmup=20, draws=700),
        describe=lambda fit, truth: {"sky": merger_prior.sky(fit, truth)} if "merger" in fit.summary else {},
    ),
}


def run(study: Study, seed: int, sampler: pci_jax.Sampler | None = None, **record: float) -> Row:
    """One injection's trial, the summary of its fit, and its widths over their bounds. `record` goes to the injection."""
    row = {"summary": {}, "widths": {}}
    data, truth = study.inject(seed, **record)

    def fit(data: pci_jax.Measurement) -> pci_jax.Fit:
        problem, short = study.prepare(data), sampler or study.sampler
        result = pci_jax.sample(problem, seed=seed, sampler=short)
        if not result.summary["verdict"]["converged"]:
            # As its warning tells a user to. The first chains are shorter than the default ones.
            row["longer"] = True
            result = pci_jax.sample(problem, seed=seed, sampler=replace(short, draws=4 * short.draws))
        row["summary"] = result.summary
        if all(result.summary["verdict"].values()):
            row["widths"] = {key: ratio for widths in study.widths for key, ratio in widths(result, truth).items()}
        row.update(study.describe(result, truth))
        return result

    return {"trial": run_trial(lambda _: (data, truth), fit, seed)} | row


def trial_of(row: Row) -> Trial:
    """The trial in a stored row."""
    seed, names, *arrays, failure = row["trial"]
    return Trial(seed, tuple(names), *map(np.array, arrays), failure)


def draw_pp(axes: Axes, title: str, result: Calibration) -> None:
    """Each parameter's P–P curve, over the pointwise 1σ, 2σ and 3σ bands. The legend has room for 17."""
    count, levels = len(next(iter(result.ranks.values()))), np.linspace(0, 1, 201)
    for sigmas in (1, 2, 3):
        band = scipy.stats.binom.interval(1 - 2 * scipy.stats.norm.sf(sigmas), count, levels)
        axes.fill_between(levels, band[0] / count, band[1] / count, color="black", alpha=0.08, linewidth=0)
    named = sorted(result.p_values, key=result.p_values.__getitem__)[:17]
    for index, (name, ranks) in enumerate(result.ranks.items()):
        colour = colormaps["tab20"](2 * index % 20 + index // 10 % 2)
        label = f"{name.removeprefix('ecliptic_')} ({result.p_values[name]:.2f})" if name in named else None
        axes.plot(np.r_[0, np.sort(ranks), 1], np.r_[0 : count + 1, count] / count, color=colour, lw=1, label=label)
    axes.set(xlabel="posterior probability below the truth", ylabel="share of injections", xlim=(0, 1), ylim=(0, 1))
    axes.set_title(f"{title}: {count} injections, combined p = {result.combined_p:.2f}")
    axes.legend(fontsize=7, loc="upper left", frameon=False, labelspacing=0.25)


def print_ranks(rows: list[Row]) -> None:
    """Each parameter's test and errors."""
    trials = [trial_of(row) for row in rows]
    result, errors = assess(trials), np.array([trial.errors for trial in trials])
    lines = [
        [name, result.p_values[name], np.nanmean(own**2) ** 0.5, np.nanmax(abs(own)), np.mean(abs(ranks - 0.5) < 0.45)]
        for (name, ranks), own in zip(result.ranks.items(), errors.T, strict=True)
    ]
    print_table(["Parameter", "p", "rms error / σ", "Largest", "In the 90% interval"], lines)
    print(f"Combined p = {result.combined_p:.2g}. Failures: {result.failures}")


def print_widths(studies: dict[str, list[Row]]) -> None:
    """The median ratio to the bound, and the range that holds 90% of the ratios."""
    lines = []
    for name, rows in studies.items():
        widths = [row["widths"] for row in rows if row["widths"]]
        for key in widths[0]:
            low, median, high = np.quantile([each[key] for each in widths], [0.05, 0.5, 0.95])
            lines.append([name, key, f"{median:.2f}", f"{low:.2f}–{high:.2f}"])
    print_table(["Study", "Parameters", "σ over the bound", "90% of them"], lines)


def print_sky_modes(skies: list[Row]) -> None:
    """How many modes of each weight hold the truth, and how many should."""
    lines = []
    for low, high in ((0, 0.05), (0.05, 0.35), (0.35, 0.65), (0.65, 1)):
        weights = np.array([weight for sky in skies for weight in sky["weights"] if low < weight <= high])
        expected = f"{weights.sum():.1f} ± {np.sqrt(np.sum(weights * (1 - weights))):.1f}"
        lines.append(
            [f"{low:g}–{high:g}", len(weights), expected, sum(low < sky["true_weight"] <= high for sky in skies)]
        )
    print_table(["Weight", "Modes", "Expected to hold the truth", "Hold it"], lines)
    print(f"{sum(not sky['true_weight'] for sky in skies)} of {len(skies)} truths lie in a mode without a draw")


def main() -> None:
    arguments = options(__doc__, None, STUDIES)
    lines, studies, count = [], {}, len(arguments.only)
    figure = Figure((5.5 * min(count, 2), 5 * ((count + 1) // 2)), layout="constrained")
    for index, name in enumerate(arguments.only):
        rows = collect(arguments.out / name, partial(run, STUDIES[name]), arguments.count or STUDIES[name].count)
        trials, studies[name] = [trial_of(row) for row in rows], rows
        result = assess(trials)
        draw_pp(figure.add_subplot((count + 1) // 2, min(count, 2), index + 1), name, result)
        for seed, reason in result.failures.items():
            print(f"{name}, seed {seed}: {reason}")
        spread = np.sqrt(np.nanmean([trial.errors**2 for trial in trials]))
        diagnostics = [row["summary"]["diagnostics"] for row in rows if row["summary"]]
        uniform = [
            scipy.stats.kstest([found[test] for found in diagnostics], "uniform").pvalue
            for test in ("whiteness_p", "gaussianity_p")
        ]
        print(f"{name}: {sum('longer' in row for row in rows)} fits needed longer chains")
        smallest = f"{min(result.p_values.values()):.2g}, of {len(result.p_values)}"
        lines.append([name, len(rows), len(result.failures), result.combined_p, smallest, spread, *uniform])
    header = [
        "Study",
        "Injections",
        "Failures",
        "Combined p",
        "Smallest p",
        "rms error / σ",
        "Whiteness",
        "Gaussianity",
    ]
    print_table(header, lines)
    print_widths(studies)
    if skies := [row["sky"] for row in studies.get("mergers", ()) if "sky" in row]:
        print_sky_modes(skies)
    save_figure(figure, arguments.out / "validation-pp.png")


if __name__ == "__main__":
    main()
