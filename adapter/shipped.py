"""The paths of the data folders that ship with Prenota, in an installed wheel or a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
_ROOT = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parent

ENCODINGS = _ROOT / "encodings"
FIXTURES = _ROOT / "fhir_fixtures"
POLICIES = _PACKAGE / "policies"
PROFILES = _PACKAGE / "profiles"
