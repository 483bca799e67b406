"""The policy's `[protection]`: capacity held back for urgent requests, and ageing."""

from typing import Annotated

from pydantic import Field

from mapping.declared import Flag, Section
from mapping.model import Urgency

_Days = Annotated[int, Field(ge=1, le=3_660, strict=True)]
_Share = Annotated[float, Field(ge=0, le=1, strict=True)]


class DueDays(Section):
    """When an urgent request with no deadline is taken to be due."""

    urgent: _Days = 30
    asap: _Days = 10
    stat: _Days = 2

    def of(self, urgency: Urgency) -> int:
        return {Urgency.STAT: self.stat, Urgency.ASAP: self.asap}.get(urgency, self.urgent)


class RaiseAfterDays(Section):
    """The wait at each urgency that earns the next. Nothing is raised to `stat`."""

    routine: _Days = 90
    urgent: _Days = 20


class Protection(Section):
    hold_back: Flag = True
    history_days: Annotated[int, Field(ge=7, le=366, strict=True)] = 28
    aim: _Share = 0.5
    margin: _Share = 0.1
    safety: Annotated[float, Field(ge=0, le=10, strict=True)] = 1.0
    release_hours: Annotated[int, Field(ge=0, le=8_784, strict=True)] = 12
    due_days: DueDays = DueDays()
    ageing: Flag = True
    raise_after_days: RaiseAfterDays = RaiseAfterDays()
