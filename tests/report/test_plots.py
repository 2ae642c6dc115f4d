import re

import numpy as np
import pytest
from matplotlib.path import Path

from pci_jax.instrument.links import SPEED_OF_LIGHT
from pci_jax.report.corner import corner_figure
from pci_jax.report.densities import joint, marginal
from pci_jax.report.posteriors import course_figure, sky_figure
from pci_jax.report.quantities import Quantity
from pci_jax.report.spectra import spectra_figure
from tests.report.synthetic import FLOOR, RATE, spectra, synthetic_fit

PLAIN = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹−", "-0123456789-")


@pytest.mark.parametrize(
    ("mean", "sd"), [(2.4915e9 + 0.37, 0.05), (6.22e-3, 3e-9), (7e-16, 2e-16), (-0.08, 1e-5), (0.6, 0.2), (-3e20, 1e12)]
)
def test_a_reader_gets_the_values_back_from_the_label(mean, sd):
    values = np.random.default_rng(0).normal(mean, sd, (2, 500))
    quantity = Quantity.of("x", "m", values, mean)
    offset = re.search(r"\n([-+]) (\S+) m", quantity.label.translate(PLAIN))
    power = re.search(r"\[10(-?\d+) m\]", quantity.label.translate(PLAIN))
    offset, scale = float(offset[1] + offset[2]) if offset else 0, 10.0 ** int(power[1]) if power else 1
    np.testing.assert_allclose(quantity.values * scale - offset, values, atol=1e-4 * sd, rtol=0)
    assert quantity.truth * scale - offset == pytest.approx(mean, abs=1e-4 * sd)
    assert 0.01 < quantity.values.std() < np.abs(quantity.values).max() < 1e4


def test_a_thin_gaussians_contours_lie_at_one_and_two_sigma():
    u, v = np.random.default_rng(0).normal(size=(2, 40_000))
    x, y, density, levels = joint(u, u + 1e-3 * v)
    radius = np.hypot(x, (y - x) / 1e-3)
    assert [radius[density >= level].max() for level in levels] == pytest.approx([2, 1], abs=0.15)
    grid, density = marginal(u, (-4, 4))
    np.testing.assert_allclose(density, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), atol=0.02)


def test_the_corner_plots_ticks_truth_lines_and_contours_agree():
    rng = np.random.default_rng(0)
    quantities = [Quantity("a", rng.normal(10, 2, (2, 2000)), 12.0), Quantity("b", rng.normal(-5, 1, (2, 2000)), -7.0)]
    axes = corner_figure(quantities).axes[0]

    def read(axis, place):
        ticks = {tick.get_loc(): float(tick.label1.get_text().translate(PLAIN)) for tick in axis.get_major_ticks()}
        ticks = {at: value for at, value in ticks.items() if int(at) == int(place)}
        return np.polyval(np.polyfit(list(ticks), list(ticks.values()), 1), place)

    segments = axes.collections[-2].get_segments()
    assert [read(axes.xaxis, x) for (x, _), (end, _) in segments if x == end] == pytest.approx([12, 12, -7])
    assert [read(axes.yaxis, y) for (_, y), (_, end) in segments if y == end] == pytest.approx([-7])
    box = Path.get_extents(axes.collections[1].get_paths()[1])
    assert [read(axes.xaxis, x) for x in box.intervalx] == pytest.approx([8, 12], abs=0.4)
    assert [read(axes.yaxis, y) for y in box.intervaly] == pytest.approx([-6, -4], abs=0.2)


def test_the_corner_plot_of_a_binary_is_legible_on_the_page():
    values = np.random.default_rng(0).normal(2.1, 1e-3, (14, 2, 20))
    figure = corner_figure([Quantity.of("ecliptic longitude", "rad", each) for each in values])
    figure.draw_without_rendering()
    texts = [*figure.axes[0].texts, *figure.axes[0].get_xticklabels()]
    page_width = 70 * 16
    assert min(text.get_fontsize() for text in texts) / 72 * min(figure.dpi, page_width / figure.get_figwidth()) >= 12
    boxes = [text.get_window_extent() for text in figure.axes[0].texts]
    assert all(box.count_overlaps(boxes) == 1 and figure.bbox.count_contains(box.corners()) == 4 for box in boxes)


def test_a_million_bins_keep_their_level_and_their_line():
    psi = 4 * FLOOR * np.random.default_rng(0).normal(1, 0.05, (2, 2000, 8, 1, 1)) * np.eye(3)
    overview, *streams, ratios = spectra_figure(spectra(1_000_000, 8, line=9.0), psi, True).axes
    assert max(len(line.get_xdata()) for axes in (overview, *streams) for line in axes.lines) < 1500
    np.testing.assert_allclose(overview.lines[0].get_ydata(), 1e-13)
    np.testing.assert_allclose(np.median(overview.lines[6].get_ydata()), FLOOR**0.5)
    np.testing.assert_allclose(streams[0].lines[0].get_ydata().max(), 10 * FLOOR**0.5)
    band = ratios.patches[0].get_data()
    np.testing.assert_allclose([band.baseline, band.values], np.full((8, 2), [3.608, 4.392]).T, rtol=0.01)


def test_each_blocks_noise_is_drawn_as_a_step():
    psi = FLOOR * np.array([100.0, 4.0]).reshape(1, 1, 2, 1, 1) * np.eye(3)
    band = spectra_figure(spectra(blocks=2), psi, False).axes[1].collections[0].get_paths()[0]
    assert set(np.round(band.vertices[:, 1] / FLOOR**0.5, 6)) == {10, 2}


def test_the_course_is_in_kilometres_and_hours():
    top, bottom = course_figure(*synthetic_fit().delay_course()).axes
    assert top.lines[1].get_xydata()[-1] == pytest.approx([24, RATE * 43_200 * SPEED_OF_LIGHT / 1e3])
    assert bottom.get_xlabel().endswith("[h]") and bottom.lines[0].get_ydata()[0] == pytest.approx(0.2998, abs=1e-4)


def test_longitudes_beyond_pi_stay_on_the_sky_map():
    longitude, latitude = np.random.default_rng(0).normal([[5.0], [0.3]], 0.01, (2, 400))
    sky = sky_figure(longitude, latitude, {}).axes[0]
    assert sky.lines[0].get_xydata().mean(axis=0) == pytest.approx([5 - 2 * np.pi, 0.3], abs=0.01)
