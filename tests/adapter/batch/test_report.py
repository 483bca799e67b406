"""The JSON that a batch prints."""

import pytest

from adapter.batch.report import indented, indented_in_parts


@pytest.mark.parametrize("count", [0, 1, 3, 4, 7])
def test_a_bundle_printed_in_parts_is_the_same_text(count):
    entries = [{"resource": {"note": ["    null", None], "id": f"è{n}"}} for n in range(count)]
    bundle = {"resourceType": "Bundle", "entry": entries, "type": "transaction"}
    parts = list(indented_in_parts(bundle, entries_each=3))
    assert "".join(parts) == indented(bundle)
    assert len(parts) > count / 3
