"""Reads and edits resources as raw JSON, which may have any shape."""

from typing import Any

from mapping.fhir.times import parse_instant
from mapping.fhir.types import Json
from mapping.model.problem import Code


def at(element: Any, path: str) -> list[Any]:
    """Returns all the values at a dotted path, such as `participant.actor`."""
    values = [element]
    for name in path.split("."):
        parents, values = values, []
        for parent in parents:
            value = parent.get(name) if isinstance(parent, dict) else None
            if isinstance(value, list):
                values += value
            elif value is not None:
                values.append(value)
    return values


def text_at(element: Any, path: str) -> str | None:
    for value in at(element, path):
        if isinstance(value, str):
            return value
    return None


def child(element: Any, name: str) -> Json:
    """Returns the object under a name, or an empty one."""
    value = element.get(name) if isinstance(element, dict) else None
    return value if isinstance(value, dict) else {}


def objects(element: object, name: str) -> list[Json]:
    """Returns the objects under a name, whether it holds a list or a single object."""
    found = element.get(name) if isinstance(element, dict) else None
    if isinstance(found, list):
        return [one for one in found if isinstance(one, dict)]
    return [found] if isinstance(found, dict) else []


def extensions_at(element: object, url: str) -> list[Json]:
    return [one for one in objects(element, "extension") if one.get("url") == url]


def first_extension(element: object, url: str) -> Json:
    """Returns the first extension with this URL, or an empty object."""
    return next(iter(extensions_at(element, url)), {})


def code_in(concept: object, system: str) -> str | None:
    """Returns the code that a CodeableConcept has in one system."""
    found = (one.get("code") for one in objects(concept, "coding") if one.get("system") == system)
    return next((code for code in found if isinstance(code, str)), None)


def key_of(resource: Json) -> str:
    """Returns `Type/id`, which this code calls the resource's key."""
    return f"{resource['resourceType']}/{resource['id']}"


def version_id(resource: Json | None) -> str | None:
    version = child(resource, "meta").get("versionId")
    return None if version in (None, "") else str(version)


def last_updated(resource: Json) -> float | None:
    return parse_instant(child(resource, "meta").get("lastUpdated"))


def with_meta(resource: Json, **values: Any) -> Json:
    return {**resource, "meta": {**child(resource, "meta"), **values}}


def has_tag(resource: Json, tag: Code | None) -> bool:
    """Whether the resource carries the tag. Every resource matches a tag of None."""
    tags = objects(resource.get("meta"), "tag") if tag else ()
    return tag is None or any((one.get("system", ""), one.get("code")) == tag for one in tags)


def tagged(resource: Json, tag: Code | None) -> Json:
    return resource | {"meta": tagged_meta(resource.get("meta"), tag)} if tag else resource


def tagged_meta(meta: object, tag: Code | None) -> Json:
    meta = meta if isinstance(meta, dict) else {}
    if tag is None or has_tag({"meta": meta}, tag):
        return meta
    coding = {name: value for name, value in tag._asdict().items() if value}
    return meta | {"tag": [*at(meta, "tag"), coding]}
