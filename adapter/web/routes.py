"""All the pages' routers."""

from adapter.web import diary, indicators, needs, patient, queue, running, signing_in

ROUTERS = tuple(
    module.router for module in (signing_in, queue, diary, running, indicators, patient, needs)
)
