"""The real service on each EHR, with lost replies, kills and a rival all at once."""

import random

from tests.adapter.repository.ehr.ehrs import ehr_with, every_ehr, is_booking, slot_in
from tests.adapter.worker.processes import Service
from tests.mapping.fhir.builders import bundle
from tests.servers.proxy import is_write, outcome
from tests.servers.site import ward

REQUESTS = 20
FAULTS = ["reply", "call", "rival", "rival", "gateway", "kill before", "kill after", *["none"] * 5]


@every_ehr
def test_no_request_is_booked_twice_and_none_is_lost(name, tmp_path):
    chance, rivals, happened = random.Random(name), iter(range(12)), set()
    faults = [*chance.sample(FAULTS, len(FAULTS)), *chance.choices(FAULTS[:5] + FAULTS[7:], k=10)]

    def meddle(request, forward):
        fault = faults.pop(0) if faults and is_write(request) else "none"
        happened.add(fault)
        if fault == "rival" and is_booking(request):
            ehr.rival(slot_in(request), f"x{next(rivals)}")
        answer = None if fault in ("call", "kill before") else forward()
        if fault.startswith("kill"):
            service.kill()
            service.start()
        return {"reply": None, "gateway": outcome(504, "no answer")}.get(fault, answer)

    def is_settled():
        tasks = service.search("Task?business-status=booked&_count=99")
        own = service.search("Appointment?status=booked&_count=99")
        mine = [one for one in own if "Patient/x" not in str(one).replace(prefix, "")]
        return len(tasks) == len(mine) == len(ehr.booked()) == REQUESTS and withdrawn.isdisjoint(
            slot for _, slot in ehr.booked()
        )

    with ehr_with(name, ward(REQUESTS, 45), tmp_path) as ehr:
        prefix, withdrawn = ehr.full("/")[1:], set()
        ehr.meddle = meddle
        service = Service(tmp_path, *ehr.arguments, "--interval", 1, "--lease-seconds", 2)
        ehr.stack.callback(service.close)
        service.ready()
        if ehr.orders:
            service.http.post("/fhir", json=bundle(ehr.orders)).raise_for_status()
        service.until(is_settled)
        faults += ["reply", "call", "none", "kill after", "gateway", "rival", "reply"]
        for _, slot in ehr.booked()[:4]:
            withdrawn.add(slot)
            ehr.withdraw(slot)
        service.until(is_settled)
        ehr.assert_sound([f"p{number + 1}" for number in range(REQUESTS)])
        assert happened == set(FAULTS)
