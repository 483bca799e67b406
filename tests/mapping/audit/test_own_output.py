"""What we book passes our audit, from FHIR files to FHIR files."""

import json
from datetime import UTC, datetime

from adapter.cli.main import run
from adapter.scenarios import generate, to_fhir
from tests.builders import NOW
from tests.mapping.fhir.builders import bundle


def test_nothing_is_found_in_our_schedule_for_2000_patients(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    problem = generate("hospital", 2_000, now=NOW)
    now = ["--now", datetime.fromtimestamp(NOW, UTC).isoformat()]
    (tmp_path / "hospital.json").write_text(json.dumps(bundle(to_fhir(problem))))

    assert run(["schedule", "hospital.json", "--time-limit", "20", *now]) == 0
    booked = capsys.readouterr().out
    (tmp_path / "booked.json").write_text(booked)
    written = [entry["resource"]["resourceType"] for entry in json.loads(booked)["entry"]]
    assert written.count("Appointment") > 2_000

    code = run(["audit", "hospital.json", "booked.json", *now])
    output = capsys.readouterr()
    assert (code, output.out) == (0, "")
    assert f"Sessions checked: {written.count('Appointment'):,}. Breaches: 0." in output.err
