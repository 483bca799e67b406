"""Patients, with their merged records and their flags."""

from collections import defaultdict
from typing import NamedTuple

from mapping.fhir import codes
from mapping.fhir.elements import UnreadableError
from mapping.fhir.index import Index, Item, Target
from mapping.fhir.records.people import PatientRecord
from mapping.fhir.sites import Sites
from mapping.fhir.times import years_since
from mapping.fhir.values import Link
from mapping.model import Code, Patient

_MOST_MERGES = 32


class Person(NamedTuple):
    patient: Patient
    item: Item


class Patients:
    def __init__(self, index: Index, sites: Sites) -> None:
        self.index, self.sites = index, sites
        self._people: dict[str, Person] = {}
        self._successors: dict[str, Target] = {}
        self._needs: dict[str, set[Code]] = defaultdict(set)
        self._unknown_needs: dict[str, str] = {}
        readable = [item for item in index.all("Patient") if item.record]
        for item in readable:
            for link in item.record.replaces:
                old = index.resolve(link, item, "Patient")
                self._successors[old.key] = Target(item.key, item.kind, item)
        for item in readable:
            if link := item.record.replaced_by:
                self._successors[item.key] = index.resolve(link, item, "Patient")
        for item in readable:
            self._needs[self.survivor(Target(item.key, item.kind, item)).key] |= item.record.needs
        for item in index.all("Flag"):
            if item.record:
                self._add_flag(item)

    def survivor(self, target: Target) -> Target:
        """The record that is in use after any merges."""
        for _ in range(_MOST_MERGES):
            if target.key not in self._successors:
                break
            target = self._successors[target.key]
        return target

    def find(self, link: Link, owner: Item, *, loosely: bool = False) -> Target:
        return self.survivor(self.index.resolve(link, owner, "Patient", loosely=loosely))

    def person(self, target: Target) -> Person:
        """Raises UnreadableError, in words about the patient's request."""
        item, key = target.item, target.key
        if key in self._people:
            return self._people[key]
        if target.kind != "Patient":
            raise UnreadableError("its subject is not a Patient")
        if item is None:
            raise UnreadableError(_missing(target))
        if item.fault:
            raise UnreadableError(f"its patient, {key}, cannot be read: {item.fault}")
        if key in self._successors:
            raise UnreadableError(f"the merges of its patient, {key}, go round in a circle")
        if key in self._unknown_needs:
            raise UnreadableError(f"{self._unknown_needs[key]}, of its patient, cannot be read")
        self._people[key] = Person(self._patient(item), item)
        return self._people[key]

    def _add_flag(self, flag: Item) -> None:
        key = self.find(flag.record.subject, flag, loosely=True).key
        clock = self.sites.clock
        end = clock.bounds(flag.record.period)[1]
        if flag.fault:
            self._unknown_needs[key] = flag.key
        elif end is None or end >= clock.now:
            self._needs[key] |= flag.record.needs

    def _patient(self, item: Item) -> Patient:
        record: PatientRecord = item.record
        needs = self._needs.get(item.key, set()) | record.needs
        genders = {gender for code, gender in codes.DOCTOR_GENDERS.items() if code in needs}
        if len(genders) > 1:
            raise UnreadableError("its patient is flagged for both a female and a male clinician")
        resolve = self.index.resolve
        return Patient(
            key=item.key,
            age=record.born and years_since(record.born, self.sites.clock.now),
            town=record.town,
            position=self.sites.position(record.position, item.key),
            distances={resolve(link, item, "Location").key: km for link, km in record.distances},
            needs_access=not needs.isdisjoint(codes.ACCESS_NEEDS),
            needs_home_care=codes.NEEDS_HOME_VISIT in needs,
            needs_interpreter=record.needs_interpreter,
            needs_carer=codes.NEEDS_CARER in needs,
            carer_hours=record.carer_hours,
            sensitivities=record.sensitivities.union(
                kind for code, kind in codes.SENSITIVITIES.items() if code in needs
            ),
            languages=record.languages,
            can_use_telemedicine=record.can_use_telemedicine,
            doctor_gender=next(iter(genders), None),
            day_edges=frozenset(edge for code, edge in codes.DAY_EDGES.items() if code in needs),
            budgets=self.sites.budgets(record.budgets),
        )


def _missing(target: Target) -> str:
    if target.key.startswith("name #"):
        return "its subject has only a name, which does not identify a patient"
    if target.key.startswith("identifier #"):
        return "no one Patient in the input has the identifier of its subject"
    return f"its patient, {target.key.partition('?')[0]}, is not in the input"
