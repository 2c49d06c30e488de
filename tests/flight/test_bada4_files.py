"""A BADA 4 file as people save it, and as it can be damaged."""

import pytest
from support import BADA4, edited

import ocp
from ocp.flight.inputs.bada4_files import read_bada4

TWIN = BADA4 / "Dummy-TWIN" / "Dummy-TWIN.xml"
TEXT = TWIN.read_text(encoding="utf-8-sig")
ENTITY = '?><!DOCTYPE a [<!ENTITY b "118.2">]>'
DAMAGED = {
    "not valid XML .no element found": TEXT[: TEXT.index("<PFM>")],
    "own.xml:1: a DOCTYPE": edited(TEXT, "?>", ENTITY, "118.2", "&b;"),
    "undefined entity": edited(TEXT, "118.2", "&b;"),
    "AFCM/S: found '118,2'; expected a positive number": edited(TEXT, "118.2", "118,2"),
    "found 'nan'": edited(TEXT, "43217000", "nan"),
    "CD_clean/d: found 16 of these, and BADA 4 has 15": edited(
        TEXT, "<CD_clean>", "<CD_clean><d>1</d>"
    ),
    "mmo: found 81; expected a Mach number": edited(TEXT, "<mmo>0.81", "<mmo>81"),
    "only a JET": (BADA4 / "Dummy-TBP" / "Dummy-TBP.xml").read_text(encoding="utf-8-sig"),
    "not a BADA 4 aircraft model": (BADA4 / "GPF.xml").read_text(encoding="utf-8-sig"),
}


@pytest.mark.parametrize("message", DAMAGED)
def test_a_damaged_file_is_refused(tmp_path, message):
    (tmp_path / "own.xml").write_text(DAMAGED[message], encoding="utf-8")
    with pytest.raises(ocp.InputError, match=message):
        read_bada4(tmp_path / "own.xml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_any_encoding_gives_the_same_aircraft(tmp_path, encoding):
    (tmp_path / "own.xml").write_text("\n" + TEXT, encoding=encoding, newline="\r\n")
    assert read_bada4(tmp_path / "own.xml") == read_bada4(TWIN)
