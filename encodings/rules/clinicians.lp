% Which doctor may give a visit, and how a doctor's day is filled.

% A doctor whose time is already taken cannot be booked, except for the seats left in that slot.
barred(everyone, slot(Slot), always, doctor_busy) :-
    overlaps_taken(Slot, Commitment), not shares_slot(Slot, Commitment).

% Where both sides name specialties in one code system, they must have one in common. With
% `not not`, the grounder does not pair each visit with every doctor of that system.
in_specialty(Visit, Doctor) :-
    visit_specialty(Visit, System, Code), offered_by(Visit, Doctor),
    doctor_specialty(Doctor, System, Code).
barred(visit(Visit), doctor(Doctor), always, wrong_specialty) :-
    visit_specialty(Visit, System, _), offered_by(Visit, Doctor),
    not not doctor_specialty(Doctor, System, _), not in_specialty(Visit, Doctor).

% A doctor has an experience when they are of its kind and have its years in its field.
has_years(Doctor, Experience) :-
    experience(Experience, _Kind, Field, Least), doctor_years(Doctor, Field, Years), Years >= Least.
has_years(Doctor, Experience) :-
    experience(Experience, _Kind, any, Least), doctor_years(Doctor, _Field, Years), Years >= Least.
has_years(Doctor, Experience) :-
    experience(Experience, _Kind, any, 0), offered_by(_Visit, Doctor), Doctor != 0.
experienced(Doctor, Experience) :-
    has_years(Doctor, Experience), experience(Experience, any, _Field, _Least).
experienced(Doctor, Experience) :-
    has_years(Doctor, Experience), experience(Experience, Kind, _Field, _Least),
    doctor_kind(Doctor, Kind).

% A visit that calls for experience goes only to a doctor known to have it.
barred(visit(Visit), doctor(Doctor), always, too_little_experience) :-
    needs_experience(Visit, Experience), offered_by(Visit, Doctor),
    not experienced(Doctor, Experience).

% A patient who needs a female or a male clinician sees one known to be so.
barred(Request, doctor(Doctor), always, doctor_gender) :-
    needs_gender(Patient, Gender), request(Request, Patient, Visit), offered_by(Visit, Doctor),
    not doctor_gender(Doctor, Gender).

% Where the performer that a request names is binding, nobody else gives the visit.
barred(Request, doctor(Doctor), always, other_performer) :-
    performer(Request, _), request(Request, _Patient, Visit), offered_by(Visit, Doctor),
    not performer(Request, Doctor).

% Each visit of a doctor's day costs more than the one before, which spreads the work.
surcharge(shift(Doctor, Day), workload, Points * Booked, Points, Seats) :-
    setting(workload, Points), Points > 0, shift(Doctor, Day, Seats, Booked), doctor(Doctor).

% A slot far from the doctor's other visits leaves idle time between them.
group_rate(alike(Urgency, Persona), idle, idle, Points) :-
    setting(idle_quarter_hour, Points), Points > 0, group(alike(Urgency, Persona)).
