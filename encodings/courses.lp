% Courses: requests for several sessions.

course(Request) :- sessions(Request, Count), Count > 1.

% Every interval that applies must hold, so the tightest ends count.
spacing(Request, Least, Most) :-
    gap(Request, _, _),
    Least = #max { Days : gap(Request, Days, _) }, Most = #min { Days : gap(Request, _, Days) }.

% The rest of a partly booked course follows the latest session that it has.
resumes(Request, Start, Day + Least, Day + Most) :-
    held(Request, Start, Day), spacing(Request, Least, Most).

% A chronic course keeps its doctor, unless changing gains more than it costs.
change_cost(Request, Points) :-
    course(Request), request(Request, Patient, Visit), chronic(Visit),
    persona(Patient, Persona), weight(Persona, doctor_change, Points).
dislike(Request, doctor_change) :- change_cost(Request, _).

starts(Request, Session, Start, Day) :-
    spacing(Request, _, _), book(Request, Session, Opening),
    opening(Opening, _Visit, Start, _End), local(Opening, Day, _Weekday, _Second).
on_day(Request, Session, Day) :- starts(Request, Session, _, Day).

% Sessions come in order.
:- starts(Request, Session, Start, _), starts(Request, Session + 1, Next, _), Next <= Start.

% The gap is between consecutive sessions only, in calendar days.
:- on_day(Request, Session, Day), on_day(Request, Session + 1, Next),
   spacing(Request, Least, _), Next - Day < Least.
:- on_day(Request, Session, Day), on_day(Request, Session + 1, Next),
   spacing(Request, _, Most), Next - Day > Most.

% The same holds after the session already held.
:- resumes(Request, After, _, _), starts(Request, 1, Start, _), Start <= After.
:- resumes(Request, _, First, _), on_day(Request, 1, Day), Day < First.
:- resumes(Request, _, _, Last), on_day(Request, 1, Day), Day > Last.

seen_by(Request, Session, Doctor) :-
    change_cost(Request, _), book(Request, Session, Opening), located(Opening, _Site, Doctor).
changes_doctor(Request, Session) :-
    seen_by(Request, Session, Doctor), Session > 1, not seen_by(Request, Session - 1, Doctor).
