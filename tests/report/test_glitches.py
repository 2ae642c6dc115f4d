import numpy as np

from pci_jax.report.glitches import glitch_rows, glitches_figure

SUMMARY = {
    "data": {"t0": 1000.0, "duration": 7200.0},
    "glitches": [
        {"time": 2800.0, "link": "23", "kind": "test mass", "snr": 310.0},
        {"time": 6400.0, "link": "13", "kind": "readout", "snr": 12.2, "gap": [6380.0, 6450.0]},
    ],
    "other_transients": [{"time": 4600.0, "snr": 50.0}],
}


def test_the_table_says_what_was_done():
    assert glitch_rows(SUMMARY)[1:] == [
        ("2800.0", "23", "test mass", "310", "subtracted"),
        ("6400.0", "13", "readout", "12", "a gap of 70 s"),
    ]


def test_each_transient_is_marked_at_its_hour():
    (axes,) = glitches_figure(SUMMARY).axes
    marks = {line.get_label(): np.ravel(line.get_data()).tolist() for line in axes.lines}
    assert marks == {"test mass": [0.5, 310], "readout": [1.5, 12.2], "left in": [1, 50]}
    assert [text.get_text() for text in axes.texts] == ["23", "13"]
    assert len(axes.patches) == 1
