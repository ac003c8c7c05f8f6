"""The reader of hourly series in CSV files."""

import numpy as np
import pytest

from bvi.examples import read_series
from tests.directories import FILES_DIRECTORY

HOURS_CSV = (FILES_DIRECTORY / "hours.csv").read_text()
DECIMAL_COMMA_CSV = HOURS_CSV.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        HOURS_CSV.encode("utf-8-sig"),
        HOURS_CSV.replace(",", "\t").encode("utf-16"),
        ("Caf\xe9 load, 2030\n\n" + HOURS_CSV).encode("cp1252"),
        HOURS_CSV.upper().replace("\n", "\r\n\r\n,,,\r\n").encode(),
        DECIMAL_COMMA_CSV.encode(),
        HOURS_CSV.replace("Solar\n", "Solar\nh,MW,p.u.,-\n").encode(),
        DECIMAL_COMMA_CSV.replace("Solar\n", "Solar\n;[MW];;\n").encode(),
        ("sep=;\nHourly load\n" + DECIMAL_COMMA_CSV.replace("1210,5", "1.210,5")).encode(),
        HOURS_CSV.replace("1720", '"1,720"').replace("0.52", "52%").encode(),
        (HOURS_CSV.replace("Load", "Demand (MW)") + "Total,7967,1.66,1.46\n").encode(),
    ],
)
def test_read_series_accepts_spreadsheet_dialects(tmp_path, content):
    (tmp_path / "hours.csv").write_bytes(content)
    expected = np.loadtxt(FILES_DIRECTORY / "hours.csv", delimiter=",", skiprows=1)[:, 1:]
    np.testing.assert_array_equal(np.hstack(read_series(tmp_path / "hours.csv")), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hour;load\n1;1,210\n2;1,480\n", "line 2: '1,210' is ambiguous"),
        ("hour,load\n1,1210,5\n", "line 2: expected 2 fields"),
        (HOURS_CSV.replace("1720", "n/a"), "line 4: 'n/a' in column 'Load'"),
        (HOURS_CSV.replace("1720", "-3"), "line 4: .* negative"),
        (HOURS_CSV.replace("Load", "Price"), "no header with a column named load"),
        ("", "no header"),
        ("load\nn/a\n5\n", "no header"),
    ],
)
def test_read_series_rejects_invalid_or_ambiguous_file(tmp_path, text, message):
    (tmp_path / "hours.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_series(tmp_path / "hours.csv")


def test_read_series_converts_units(tmp_path):
    (tmp_path / "hours.csv").write_text("load,wind\nGW,%\n1.5,50\n2,25\n")
    series = read_series(tmp_path / "hours.csv")
    assert np.c_[series.load, series.wind].tolist() == [[1500, 0.5], [2000, 0.25]]


def read_text_as_series(tmp_path, text):
    (tmp_path / "hours.csv").write_text(text, encoding="utf-8")
    return read_series(tmp_path / "hours.csv")


@pytest.mark.parametrize(
    ("text", "field", "expected_first_row"),
    [
        ("Load,Wind (%)\n100,20\n100,40", "wind", [0.2]),
        ("Load,solar_pct\n100,20\n100,40", "solar", [0.2]),
        ("Load,Wind in per cent\n100,0.5\n100,0.9", "wind", [0.005]),
        ("Load,Wind [GW]\n100,0.2\n100,0.8", "wind", [0.25]),
        ("Load,PV (kW/kWp)\n100,0.2\n100,0.8", "solar", [0.2]),
        ("Load (GW)\n1.5\n1.2", "load", [1500]),
        ("load_kWh,LoadSouth [MW]\n1500,2\n1200,3", "load", [1.5, 2]),
        ("Load (W)\n2e6\n3e6", "load", [2]),
        ("Demand in gigawatts\n2\n3", "load", [2000]),
        ("Load E,Load W\n1,2\n3,4", "load", [1, 2]),
        ("Total load,Load A,Load B\n3,1,2\n5,2,3", "load", [1, 2]),
        ("Load A,Load B,System load (GW)\n1,2,0.003\n2,3,0.005", "load", [1, 2]),
        ("Load A,Load B,Load C\n1,2,3\n2,3,5", "load", [1, 2, 3]),
        ("Total load DE,Total load FR\n1,2\n2,3", "load", [1, 2]),
        ("Load,Wind onshore,Wind offshore,Wind total\n9,1,1,2\n9,2,6,8", "wind", [0.25]),
        ("Load forecast,Load\n1,2\n3,4", "load", [2]),
        ("Load,Peak load,Wind capacity (MW),Wind (% of capacity)\n1,2,90,30", "wind", [0.3]),
        ("Time,Load,Peak load\n0:30,1,2\n1:30,2,2", "load", [1]),
        ("Load forecast\n1\n3", "load", [1]),
        ("Day-ahead Total Load Forecast [MW] - DE,Actual Total Load [MW] - DE\n1,2", "load", [2]),
        ("Load,Net load,Load shedding,Load (%)\n4,3,2,1", "load", [4]),
        ("Load,Wind speed,Wind,Wind forecast\n9,12,0.5,0.6", "wind", [0.5]),
        ("Load north,Load south,Wind south,Wind north\n1,2,0.1,0.9", "wind", [0.9, 0.1]),
        ("load_z1,load_z2,pv_site_z2,pv_site_z1\n1,2,0.1,0.9", "solar", [0.9, 0.1]),
        ("Load north,Load south,Wind 1,Wind 2\n1,2,0.1,0.9", "wind", [0.1, 0.9]),
        ("Load north,Wind,Load south,Wind\n1,0.1,2,0.9", "wind", [0.1, 0.9]),
        ("Load north,Load south,Wind\n1,2,0.3", "wind", [0.3, 0.3]),
    ],
)
def test_read_series_interprets_column_names(tmp_path, text, field, expected_first_row):
    actual = getattr(read_text_as_series(tmp_path, text), field)
    assert actual[0].tolist() == pytest.approx(expected_first_row)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Load A,Load B,Total load\n1,2,4", "line 1: .* not the sum"),
        ("Load A,Load B forecast\n1,2", "line 1: .* may be a zone"),
        ("Load A,Load B,Wind A,Wind C\n1,2,0.1,0.2", "line 1: .* do not match"),
        ("Load A,Load B,Wind A\n1,2,0.1", "line 1: .* do not match"),
        ("Load 1,Load 2,Wind onshore,Wind offshore\n1,2,0.1,0.2", "line 1: .* do not match"),
        ("Load,Wind (m/s)\n1,12", "line 1: .* does not give wind"),
        ("Load (%)\n80", "line 1: .* does not give load"),
        ("Time,Load\n1.1.2030 00:00,5\n1.1.2030 00:15,6", "line 3: .* resample"),
        ("Hour,Load\n1,80%", "line 1: .* percentages"),
        ("Load (GW)\nkW\n1", "line 1: .* 'gw' and 'kw'"),
        ("Load\nMMBtu\n1", "line 1: .* 'mmbtu'"),
        ("Load (E),Load (W)\n1,2", "line 1: W or TW"),
        ("Load,Wind capacity factor\n1,35", "line 1: .* reaches 35"),
        ("Hour,Load\n1,5\n2,6\n3,7\n,18", "line 5: .* sum of the others"),
    ],
)
def test_read_series_rejects_ambiguous_columns(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_text_as_series(tmp_path, text)
