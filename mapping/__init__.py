"""Pure functions and frozen types between FHIR, ASP facts and a schedule."""
