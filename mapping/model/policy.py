"""The policy: the parameters of the hard rules, the weights of the costs, and other settings."""

from typing import Annotated, Literal, get_args

from pydantic import Field

from mapping.model.overrides import MappingSettings, PolicyTable
from mapping.model.problem import Urgency
from mapping.model.settings import HoldSettings, Messages, Protection, Rescheduling, Search, Trigger

Persona = Literal["well", "chronic", "complex"]
Weight = Literal[
    "late",
    "km",
    "sensory_level",
    "preferred_site",
    "preferred_doctor",
    "preferred_time",
    "preferred_weekday",
    "day_edge",
    "language",
    "usual_doctor",
    "doctor_change",
]
PERSONAS: tuple[Persona, ...] = get_args(Persona)
WEIGHTS: tuple[Weight, ...] = get_args(Weight)

Whole = Annotated[int, Field(ge=0, le=1_000_000, strict=True)]
Amount = Annotated[float, Field(ge=0, le=1e9, strict=True)]


class ByUrgency(PolicyTable):
    routine: Whole
    urgent: Whole
    asap: Whole
    stat: Whole

    def of(self, urgency: Urgency) -> int:
        return (self.routine, self.urgent, self.asap, self.stat)[urgency - 1]


class Rules(PolicyTable):
    notice_minutes: ByUrgency
    travel_minutes: Annotated[Whole, Field(le=1_440)]
    travel_minutes_per_km: Annotated[Whole, Field(le=60)]
    home_care_if_town_unknown: bool
    doctor_travel: bool = True


class Costs(PolicyTable):
    unit: Literal["days", "seconds"]
    waiting: ByUrgency
    overdue: Whole
    seniority: Amount = 0
    unknown_km: Annotated[Whole, Field(le=1_000)]
    workload: Amount
    idle_quarter_hour: Amount
    trip: Amount = 0
    patient: dict[Weight, Amount]
    persona: dict[Persona, dict[Weight, Amount]] = Field(default_factory=dict)

    @property
    def tick(self) -> int:
        """The seconds of routine waiting that make one point."""
        return 60 if self.unit == "days" else 1

    def points(self, amount: float) -> int:
        """Converts an amount in `unit` to the whole points that the solver adds up."""
        return round(amount * (1_440 if self.unit == "days" else 1))

    def weight(self, name: Weight, persona: Persona) -> int:
        """Returns the points for one unit of this cost term, for a patient of this persona."""
        return self.points(self.persona.get(persona, {}).get(name, self.patient.get(name, 0)))


class Policy(MappingSettings):
    rules: Rules
    costs: Costs
    search: Search = Search()
    reception: HoldSettings = HoldSettings()
    protection: Protection = Protection()
    rescheduling: Rescheduling = Rescheduling()
    messages: Messages = Messages()
    triggers: dict[Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,64}$")], Trigger] = Field(
        default_factory=dict
    )
