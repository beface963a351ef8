"""Frequency responses from the tables that instruments export."""

import gzip

import numpy as np
import pytest

import sysid

HERTZ = np.geomspace(10, 1e5, 30)
G = 4 / (1 + 1j * HERTZ / 300) ** 2
OTHER = 1 / (1 + 1j * HERTZ / 5000)


def polar(response):
    return 20 * np.log10(np.abs(response)), np.degrees(np.angle(response))


def table(head, *columns, separator=","):
    rows = (separator.join(f"{x:.9g}" for x in row) for row in zip(*columns, strict=True))
    return head + "\n" + "\n".join(rows) + "\n"


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "bode.csv").write_bytes(text.encode(encoding))
    return sysid.read_frf(tmp_path / "bode.csv", **options)


ONES = np.ones(30)
SETTINGS = "Instrument,Scope 1104\nStart Frequency(Hz),10\nStop Frequency(Hz),100000\nPoints,30\n\n"
TABLES = {
    "settings above": table(
        f"{SETTINGS}Frequency(Hz),CH2 Amplitude(dB),CH2 Phase(Deg)", HERTZ, *polar(G)
    ),
    "a numbered row and the drive": table(
        "#, Frequency (Hz), Amplitude (Vpp), Gain (dB), Phase (°)",
        range(30),
        HERTZ,
        ONES,
        *polar(G),
    ),
    "units after in": table(
        "in Sa,Frequency in Hz,Gain in dB,Phase in °,Amplitude in Vpp",
        range(30),
        HERTZ,
        *polar(G),
        ONES,
    ),
    "a reference channel without a phase": table(
        "#Network Analyzer\n#Steps: 30\n\nFrequency (Hz),Channel 1 Magnitude (dB),"
        "Channel 2 Magnitude (dB),Channel 2 Phase (deg)",
        HERTZ,
        0 * ONES,
        *polar(G),
    ),
    "one response in two forms": table(
        "Frequency (Hz);Trace 1: Gain: Real ();Trace 1: Gain: Imaginary ();"
        "Trace 1: Gain: Magnitude (dB);Trace 2: Gain: Phase (°)",
        HERTZ,
        G.real,
        G.imag,
        *polar(G),
        separator=";",
    ),
    "a row of units": table("Freq,Gain,Phase\nkHz,dB,deg", HERTZ / 1e3, *polar(G)),
    "radians": table("omega_rad_s,mag_abs,phase_rad", 2 * np.pi * HERTZ, np.abs(G), np.angle(G)),
    "a logarithm": table("Frequency Log(Hz), Gain (dB), Phase (deg)", np.log10(HERTZ), *polar(G)),
    "a commented header": table("% f [MHz], Re, Im", HERTZ / 1e6, G.real, G.imag),
    "the phase first": table(
        "Phase (deg),Frequency (Hz),|Z| magnitude (Ω)", polar(G)[1], HERTZ, np.abs(G)
    ),
    "a negated part beside the admittance": table(
        "freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm,Re(Y)/Ohm-1,Im(Y)/Ohm-1",
        HERTZ,
        G.real,
        -G.imag,
        (1 / G).real,
        (1 / G).imag,
    ),
    "primes": table("Freq/Hz, Z'/ohm, Z\"/ohm", HERTZ, G.real, G.imag),
    "parts in ohms": table("Freq,Zreal,Zimag\nHz,ohm,ohm", HERTZ, G.real, G.imag),
    "a rest before the sweep": table(
        "f (Hz),Zre (ohms),Zim (ohms)\n0,0,0\n0,0,0", HERTZ, G.real, G.imag
    ),
    "falling": table("f/Hz,Re,Im", HERTZ[::-1], G.real[::-1], G.imag[::-1]),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_header_says_it_all(tmp_path, name):
    frf = read(tmp_path, TABLES[name])
    np.testing.assert_allclose(frf.omega, 2 * np.pi * HERTZ, rtol=1e-7)
    np.testing.assert_allclose(frf.response, G, rtol=1e-6)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "mac-roman"])
@pytest.mark.parametrize("separator", [";", "\t"])
def test_another_locale_gives_the_same(tmp_path, encoding, separator):
    head = separator.join(["Frequenz [Hz]", "Verstärkung [dB]", "Phase [°]"])
    text = (
        table(head, HERTZ, *polar(G), separator=separator).replace(".", ",").replace("\n", "\r\n")
    )
    np.testing.assert_allclose(read(tmp_path, text, encoding).response, G, rtol=1e-6)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 1, 3), (0, 2, 3, 1)])
def test_several_traces_become_outputs(tmp_path, order):
    names = np.array(["CH2 Gain (dB)", "CH2 Phase (deg)", "CH3 Gain (dB)", "CH3 Phase (deg)"])
    columns = np.array([*polar(G), *polar(OTHER)])[[*order]]
    frf = read(tmp_path, table(",".join(["Frequency (Hz)", *names[[*order]]]), HERTZ, *columns))
    assert frf.output_names == ("CH2", "CH3")
    np.testing.assert_allclose(frf.response[:, 0], [G, OTHER], rtol=1e-6)


def test_arguments_supply_what_a_bare_table_lacks(tmp_path):
    path = tmp_path / "bare.txt.gz"
    path.write_bytes(gzip.compress(table("", HERTZ, ONES, G.real, G.imag, separator=" ").encode()))
    frf = sysid.read_frf(path, columns=[0, 2, 3], unit="rad/s", form="complex", dt=1e-5)
    assert frf.dt == 1e-5
    np.testing.assert_allclose([frf.omega, frf.response], [HERTZ, G], rtol=1e-6)


@pytest.mark.parametrize(
    ("head", "options", "match"),
    [
        ("Frequency,Gain (dB),Phase", {}, 'unit="Hz"'),
        ("freq_mhz,Gain (dB),Phase", {}, 'unit="Hz"'),
        ("Frequency (Hz),Gain,Phase", {}, 'form="dB"'),
        ("", {"unit": "Hz"}, 'form="dB"'),
        ("", {"unit": "Hz", "form": "magnitude"}, "negative magnitudes"),
        ("", {"unit": "kHz"}, "unit must be"),
        ("", {"columns": [0, 1]}, "two for each response"),
        ("a,b,c", {"columns": ["a", "b", "d"]}, "no column 'd'"),
    ],
)
def test_what_is_not_stated_is_asked_for(tmp_path, head, options, match):
    with pytest.raises(sysid.DataError, match=match):
        read(tmp_path, table(head, HERTZ, *polar(G)), **options)


def test_traces_on_different_frequencies_are_not_merged(tmp_path):
    head = "f (Hz),Re,Im,f (Hz),Re,Im"
    with pytest.raises(sysid.DataError, match="different frequencies"):
        read(tmp_path, table(head, HERTZ, G.real, G.imag, 2 * HERTZ, OTHER.real, OTHER.imag))


def test_doubts_are_said(tmp_path):
    with pytest.warns(sysid.DataWarning, match="radians"):
        read(tmp_path, table("f (Hz),Gain (dB),Phase", HERTZ, polar(G)[0], np.angle(G)))
    with pytest.warns(sysid.DataWarning, match="says Hz"):
        frf = read(tmp_path, TABLES["settings above"], unit="rad/s")
    assert frf.omega[0] == 10
