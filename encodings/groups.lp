% Rows that many requests have alike are derived once, for a group. Each member has them all.

among(Request, alike(Urgency, Persona)) :-
    urgency(Request, Urgency), request_persona(Request, Persona).
among(Request, step_free(Visit)) :- needs_access(Patient), request(Request, Patient, Visit).
among(Request, sensitive(Kind, Persona, Visit)) :-
    sensitive_to(Patient, Kind), request(Request, Patient, Visit), persona(Patient, Persona).
among(Request, wanting(Experience, Persona, Visit)) :-
    prefers_experience(Request, Experience), request(Request, Patient, Visit),
    persona(Patient, Persona).
group(Group) :- among(_Request, Group).

% The solver hands out these rows itself, so no table may be derived from them.
barred(Request, Where, When, Reason) :-
    among(Request, Group), group_barred(Group, Where, When, Reason).
cost(Request, Where, When, Term, Points) :-
    among(Request, Group), group_cost(Group, Where, When, Term, Points).
rate(Request, Measure, Term, Points) :-
    among(Request, Group), group_rate(Group, Measure, Term, Points).
