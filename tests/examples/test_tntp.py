"""Errors of the reader of TNTP files."""

import pytest

from bvi.examples import read_tntp
from tests.directories import FILES_DIRECTORY


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3 4 1 1", "3 9 1 1", r"town_net\.tntp, line 10: expected an integer from 1 to 4"),
        ("3 4 1 1", "3 4 x 1", r"town_net\.tntp, line 10: 'x' is not a number"),
        ("1 4 1 1 50 0.02 1 ;\n", "", r"town_net\.tntp, line 4: the file lists 4 links"),
        ("2 : 6", "2 6", r"town_trips\.tntp, line 4: expected"),
        ("2 : 6", "2 : 5", r"town_trips\.tntp, line 1: the trips sum to 5"),
    ],
)
def test_read_tntp_error_names_file_and_line(tmp_path, old, new, message):
    file_names = ("town_net.tntp", "town_trips.tntp")
    for name in file_names:
        (tmp_path / name).write_text((FILES_DIRECTORY / name).read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_tntp(*(tmp_path / name for name in file_names))
