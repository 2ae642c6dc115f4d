"""Tables of known binaries as people save them."""

import math

import pytest

import pci_jax

HEADER = "name,f0,ecliptic_latitude,ecliptic_longitude,inclination,inclination_sd"
TABLE = f'{HEADER}\n"HM Cnc, Ω",0.00622,-0.08,2.1,0.66,0.05\n007,0.0018,0.5,4.0,,\n'


def read(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "known.csv").write_bytes(text.encode(encoding))
    return pci_jax.read_known_binaries(path).binaries


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TABLE, "utf-8"),
        (TABLE.replace("\n", "\r\n"), "utf-8-sig"),
        (TABLE.replace(",", "\t").replace("c\t Ω", "c, Ω"), "utf-16"),
        (TABLE.replace(",", ";").replace("c; Ω", "c, Ω").replace(".", ","), "utf-8"),
        ("Verification binaries\n\n# from telescopes\n" + TABLE + ",,,,,\n# the end\n", "utf-8"),
        (TABLE.replace("_sd\n", "_sd\n,-,-,-,-,-\n"), "utf-8"),
        (TABLE.replace(HEADER, HEADER.upper().replace("_", " ")), "utf-8"),
        (TABLE.replace("f0", "f0 [mHz]").replace("0.00622", "6.22").replace("0.0018", "1.8"), "utf-8"),
        (
            TABLE.replace("_sd\n", "_sd\n,mHz,rad,rad,rad,rad\n").replace("0.00622", "6.22").replace("0.0018", "1.8"),
            "utf-8",
        ),
    ],
)
def test_variants_give_the_same_binaries(tmp_path, text, encoding):
    binaries = read(tmp_path, text, encoding)
    assert list(binaries) == ["HM Cnc, Ω", "007"]
    assert binaries["007"] == pytest.approx({"f0": 0.0018, "ecliptic_latitude": 0.5, "ecliptic_longitude": 4.0})
    prior = binaries["HM Cnc, Ω"]["inclination"]
    assert (prior.loc, prior.scale) == (0.66, 0.05)


def test_degrees_and_unused_columns(tmp_path):
    with pytest.warns(pci_jax.FitWarning, match="not used: inclinaton"):
        binaries = read(
            tmp_path, "name,f0,ecliptic_latitude (deg),ecliptic_longitude [°],inclinaton\nA,0.002,30,180,1\n"
        )
    assert binaries["A"] == pytest.approx(
        {"f0": 0.002, "ecliptic_latitude": math.pi / 6, "ecliptic_longitude": math.pi}
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("f0", "frequency", "no line is a header"),
        ("0.0018", "", "line 3 has no f0"),
        ("0.0018", "1.8", "frequencies are in Hz"),
        ("0.5,4.0", "29,229", "angles in radians"),
        ("0.0018", "about 2", "line 3 has 'about 2' under f0"),
        ("007", '"HM Cnc, Ω"', "one of its own"),
        ('"HM Cnc, Ω"', "HM Cnc, Ω", "7 cells"),
        ("0.66", "", "line 2 has no inclination"),
        ("0.05", "-0.05", "0 or more"),
        ("f0", "f0 [min]", "one of hz"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(pci_jax.InputError, match=message):
        read(tmp_path, TABLE.replace(old, new))
