"""Lists the routers of all the pages."""

from adapter.http.pages import (
    absences,
    actions,
    agendas,
    calendar,
    day_list,
    importing,
    indicators,
    messages,
    needs,
    patient,
    patient_times,
    plan,
    queue,
    reception,
    service_status,
    shadow,
    sign_in,
    todo,
    visit,
)

ROUTERS = tuple(
    module.router
    for modules in (
        (sign_in, queue, reception, todo, day_list, calendar, absences, agendas, importing),
        (messages, service_status, indicators, plan, shadow),
        (patient, patient_times, needs, actions, visit),
    )
    for module in modules
)
