"""Server profiles, and the advice of `prenota doctor` on which to use."""

import pytest

from adapter.cli.main import run
from adapter.files.server_profile import load_profile
from mapping.model.errors import InputError
from tests.adapter.repository.ehr.ehrs import ehr_with, every_ehr
from tests.mapping.fhir.builders import NOW_TEXT
from tests.servers.site import ward

ADVICE = {
    "oracle": "use --write-mode appointment --server-profile oracle",
    "isik": "use --write-mode book --server-profile isik",
}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('extends = "epic"', "the shipped ones are ihe, isik, oracle, standard"),
        ('[write]\ncancel = "delete"', "write.cancel must be"),
        ("[read]\norder = false", "the nearest known one is read.orders"),
        ('[read]\nsearches = ["Slot?schedule={schedule}"]', "{schedule} is none of"),
        ('[read]\nsearches = ["Slot?a={slots}&b={staff}"]', "at most one list"),
        ('[read]\nsearches = ["https://other.test/Slot"]', "must be a search such as"),
        ('[read]\nappointments = ["Appointment?slot={slots}"]', "to settle a lost reply"),
        ("", "is empty"),
    ],
)
def test_a_mistake_in_a_profile_is_named(tmp_path, text, complaint):
    (path := tmp_path / "own.toml").write_text(text)
    with pytest.raises(InputError) as refusal:
        load_profile(str(path))
    assert "own.toml" in str(refusal.value)
    assert complaint in str(refusal.value)


@pytest.mark.parametrize("name", ADVICE)
def test_doctor_names_the_way_of_writing(name, tmp_path, capsys):
    with ehr_with(name, ward(1, 2), tmp_path) as ehr:
        assert run(["doctor", "--server", ehr.url]) == 1
    assert ADVICE[name] in capsys.readouterr().out


@every_ehr
def test_doctor_accepts_the_right_profile_and_names_the_scopes(name, tmp_path, capsys):
    with ehr_with(name, ward(1, 2), tmp_path) as ehr:
        assert run(["doctor", *ehr.arguments, "--now", NOW_TEXT]) == 0
        assert ehr.writes == []
    said = capsys.readouterr().out
    assert "Further scopes to book: system/Appointment.cu\n" in said
    assert "system/Slot.rs" in said
    assert "system/Task" not in said
