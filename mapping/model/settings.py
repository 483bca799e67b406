"""The policy tables for protection, reception, rescheduling, messages and triggers."""

from datetime import datetime, time, timedelta
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from mapping.model.overrides import Coded, Flag, PolicyTable, Word
from mapping.model.problem import Urgency
from mapping.model.units import validate_unit

_Days = Annotated[int, Field(ge=1, le=3_660, strict=True)]
_Share = Annotated[float, Field(ge=0, le=1, strict=True)]
_Deviations = Annotated[float, Field(ge=0, le=10, strict=True)]


class _AboveRoutine(PolicyTable):
    def of(self, urgency: Urgency) -> float:
        return float(getattr(self, urgency.name.lower()))


class Aim(_AboveRoutine):
    """The fraction of the time to its deadline within which an expected request should be seen."""

    urgent: _Share = 0.3
    asap: _Share = 0.4
    stat: _Share = 0.4


class Safety(_AboveRoutine):
    """The safety margin above the expected number of requests, in standard deviations."""

    urgent: _Deviations = 0
    asap: _Deviations = 0.8
    stat: _Deviations = 1.5


class DueDays(_AboveRoutine):
    """The days after which a request that has no deadline is assumed to be due."""

    urgent: _Days = 30
    asap: _Days = 10
    stat: _Days = 2


class RaiseAfterDays(PolicyTable):
    """The days of waiting that raise a request by one urgency. None is raised to `stat`."""

    routine: _Days = 90
    urgent: _Days = 20


class Protection(PolicyTable):
    """How slots are held back for urgent requests, and how long waits raise urgency."""

    hold_back: Flag = True
    history_days: Annotated[int, Field(ge=14, le=366, strict=True)] = 42
    horizon_days: Annotated[int, Field(ge=1, le=366, strict=True)] = 14
    aim: Aim = Aim()
    safety: Safety = Safety()
    release_hours: Annotated[int, Field(ge=0, le=8_784, strict=True)] = 24
    due_days: DueDays = DueDays()
    ageing: Flag = True
    raise_after_days: RaiseAfterDays = RaiseAfterDays()


class Search(PolicyTable):
    gap: _Share = 0.0005
    """A large batch ends once no schedule books more, and none can cost this fraction less."""


class HoldSettings(PolicyTable):
    """The `[reception]` table: how long a hold lasts, and how many a patient may have."""

    hold_minutes: Annotated[int, Field(ge=1, le=1_440, strict=True)] = 10
    holds_per_patient: Annotated[int, Field(ge=1, le=100, strict=True)] = 3


class Rescheduling(PolicyTable):
    most_cancellations: Annotated[int, Field(ge=0, le=1_000_000, strict=True)] = 50
    """A batch that would cancel more cancels none, until an operator confirms them."""
    offer_hours: Annotated[int, Field(ge=1, le=720, strict=True)] = 24
    no_shows_rebooked: Annotated[int, Field(ge=0, le=100, strict=True)] = 1
    """A request with more missed visits than this waits for the booking office."""


Channel = Literal["email", "sms"]
_Hours = Annotated[int, Field(ge=1, le=720, strict=True)]
_TimeOfDay = Annotated[str, Field(pattern=r"^([01]\d|2[0-3]):[0-5]\d$")]


class Messages(PolicyTable):
    """What patients are told, and when. The channels are options of `prenota serve`."""

    enabled: Flag = False
    """Whether patients get messages, and so can confirm. `prenota serve` sets it by itself."""
    sender: str = ""
    office_phone: str = ""
    phone_region: Annotated[str, Field(pattern=r"^[A-Z]{2}$")] | None = None
    """The country of the numbers that are written without a `+`."""
    name_visit_in: tuple[Channel | Literal["letter"], ...] = ("email", "letter")
    reminder_hours: Annotated[tuple[_Hours, ...], Field(max_length=10)] = (72, 24)
    quiet_hours: tuple[_TimeOfDay, _TimeOfDay] = ("21:00", "08:00")
    quiet_channels: tuple[Channel, ...] = ("sms",)
    short_offer_within_hours: _Hours = 48
    short_offer_hours: _Hours = 2

    def quiet_around(self, moment: datetime) -> tuple[datetime, datetime] | None:
        """Returns the start and end of the quiet hours that include a local time, if any do."""
        first, last = map(time.fromisoformat, self.quiet_hours)
        for day in (moment.date() - timedelta(1), moment.date()):
            start = datetime.combine(day, first, moment.tzinfo)
            end = datetime.combine(day + timedelta(last < first), last, moment.tzinfo)
            if start <= moment < end:
                return start, end
        return None


class Trigger(PolicyTable):
    """A threshold on an Observation, and the visit to request when a value crosses it."""

    code: Coded
    comparator: Literal["<", "<=", ">=", ">"]
    value: Annotated[float, Field(strict=True)]
    unit: Annotated[Word, AfterValidator(validate_unit)]
    visit: Coded
    urgency: Literal["routine", "urgent", "asap", "stat"]
    stale_after_hours: Annotated[int, Field(ge=1, le=8_784, strict=True)] = 24
