import locale

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aosense import InputError
from aosense.io.small_tables import read_spectrum, read_zernike_table
from aosense.io.text import read_text


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (path := tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    "text",
    [
        "wavelength_nm,weight\n500,0.5\n520.5,1\n",
        "500 0.5\n520.5 1\n",
        "weight,wavelength\na.u.,nm\n0.5,500\n1,520.5\n",
        "# my filter\n500nm, 0.5\n520.5 nm, 1\n",
        "Wellenlänge (µm);Anteil\r\n0,5;0,5\r\n0,5205;1\r\n",
        "Wavelength (nm) Transmission (%)\n500 0.5%\n520.5 1%\n",
        "5e-7\t0.5\n5.205e-7\t1\n",
        "5000,0.5\n5205,1\n",
        "weight,wavelength [Angstrom]\n0.5,5000\n1,5205\n",
        "wavelength,EGFP ex,EGFP em\n500,0.9,0.5\n520.5,,1\n",
    ],
)
def test_a_spectrum_as_people_write_it(saved, text):
    assert read_spectrum(saved(text)) == [(500e-9, 0.5), (520.5e-9, 1.0)]


@pytest.mark.parametrize(
    "text", ["500,1,2\n510,1,2\n520,1,2\n", "nm,a\n500,1\n510,\n", "nm,dB\n500,-3\n510,0.1\n"]
)
def test_a_doubtful_spectrum_is_refused(saved, text):
    with pytest.raises(InputError, match=r"a\.csv"):
        read_spectrum(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "Z4,Z5\n0nm,0nm\n-115.5nm,0.2um\n",
        "plane,Z4 (nm),Z5 (µm)\n2,-115.5,0.2\n1,0,0\n",
        "z4_nm;z5_nm\n0;0\n-115,5;200\n",
        "# RMS in nanometres\nZ4 Z5\n0 0\n-115.5 200\n",
        "Z4 (nm) Z5 (nm)\n0 0\n−115.5 200\n",
        "noll,plane 1 [nm],plane 2 [nm]\n4,0,-115.5\n5,0,200\n",
        "Z4, 0nm, -115.5nm\nZ5, 0, 200 nm\n",
        "plane,noll,nm\n0,4,0\n0,5,0\n1,4,-115.5\n1,5,200\n",
        "plane,Z4,Z5\n,[nm],[nm]\n1,0,0\n2,-115.5,200\n",
        "plane,Z4 (nm),Z5 (nm)\n-,-,-\n1,0,0\n2,-115.5,200\n",
        "| plane | Z4 (nm) | Z5 (nm) |\n|---|--:|--:|\n| 1 | 0 | 0 |\n| 2 | -115.5 | 200 |\n",
        "Z4,Z5\n0,0\n-1.155e-7,2e-7\n",
    ],
)
def test_a_table_of_zernikes_as_people_write_it(saved, text):
    assert read_zernike_table(saved(text)) == [{4: 0, 5: 0}, {4: -115.5e-9, 5: 200e-9}]


@pytest.mark.parametrize(
    ("text", "unit", "cause"),
    [
        ("Z4,Z5\n0,0\n100,200\n", None, "names no unit"),
        ("Z4 (waves)\n0\n0.2\n", None, "waves"),
        ("Z4 (nm)\n0\n100\n", "um", "is in nm"),
        ("0,0\n100,200\n", "nm", "needs a header"),
        ("Z4,Z4\n0,0\n100,200\n", "nm", "each mode once"),
        ("# ANSI order\nZ4,Z5\n0,0\n100,200\n", "nm", "as Noll"),
    ],
)
def test_a_doubtful_table_of_zernikes_is_refused(saved, text, unit, cause):
    with pytest.raises(InputError, match=cause):
        read_zernike_table(saved(text), unit)


@settings(max_examples=150, derandomize=True)
@given(
    st.lists(
        st.sampled_from(
            ["Z4", "Z5", "plane", "noll", "nm", "1", "0", "4", "-2.5", "nan", ",", ";", " ", "\n"]
        ),
        max_size=16,
    )
)
def test_any_table_is_read_or_refused(tmp_path_factory, words):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_text("".join(words), encoding="utf-8")
    for read in (read_spectrum, read_zernike_table):
        try:
            assert read(path)
        except InputError as error:
            assert "any.csv" in str(error)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Стенд 2", "cp1251"),
        ("光学平台", "gbk"),
        ("A光", "gbk"),
        ("実験ソフト表", "cp932"),
        ("실험대", "cp949"),
    ],
)
def test_another_script_is_read_or_refused_for_its_encoding(saved, monkeypatch, name, encoding):
    text = f'name = "{name}"\npixel_size = "5um"\n'
    monkeypatch.setattr(locale, "getencoding", lambda: "UTF-8")
    with pytest.raises(InputError, match=r"encoding.*save it as UTF-8"):
        read_text(saved(text, encoding))
    assert read_text(saved(f'a = "5um"  # {name}\n', encoding)).startswith('a = "5um"')
    monkeypatch.setattr(locale, "getencoding", lambda: encoding.replace("gbk", "cp936"))
    assert read_text(saved(text, encoding)) == text


def test_western_text_is_read(saved):
    text = 'name = "Größe – banc à côté, ÉTÉ"\nangle = "45°"\npixel_size = "5 µm"\n'
    assert read_text(saved(text, "cp1252")) == text
