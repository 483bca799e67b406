"""The sections of a policy that say how to read a hospital, and what its EHR cannot."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A table of a policy file. An unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Declared(Section):
    """The top-level tables that the FHIR mapping reads."""
