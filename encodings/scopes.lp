% The meaning of the Who, Where and When of a row in `barred`, `cost` or `uses`.

% Where an opening is.
lies(Opening, (anywhere; site(Site); doctor(Doctor); post(Site, Doctor))) :-
    located(Opening, Site, Doctor).
lies(Opening, shift(Doctor, Day)) :-
    attends(Opening, Doctor), local(Opening, Day, _Weekday, _Second).
lies(Opening, slot(Slot)) :- takes(Opening, Slot).

scope(Who, Where, When) :- barred(Who, Where, When, _Reason).
scope(Who, Where, When) :- cost(Who, Where, When, _Term, _Points).
scope(Who, Where, When) :- uses(Who, Where, When, _Limit, _Amount).

% Who is one request, all requests for a visit, or everyone. Joining two predicates at a time
% keeps the grounder from pairing each of everyone's rows with every request.
considers(Request, Opening, Visit) :-
    candidate(Request, Opening), opening(Opening, Visit, _Start, _End).
would_lie(Request, Opening, Visit, Where) :-
    considers(Request, Opening, Visit), lies(Opening, Where).
falls_under(Request, Opening, Request, Where) :-
    would_lie(Request, Opening, _Visit, Where), scope(Request, Where, _When).
falls_under(Request, Opening, visit(Visit), Where) :-
    would_lie(Request, Opening, Visit, Where), scope(visit(Visit), Where, _When).
falls_under(Request, Opening, everyone, Where) :-
    would_lie(Request, Opening, _Visit, Where), scope(everyone, Where, _When).

% When is tested only where some row asks.
asked(Opening, When) :- falls_under(_Request, Opening, Who, Where), scope(Who, Where, When).

holds(Opening, always) :- asked(Opening, always).
holds(Opening, before(Time)) :-
    asked(Opening, before(Time)), opening(Opening, _Visit, Start, _End), Start < Time.
holds(Opening, after(Time)) :-
    asked(Opening, after(Time)), opening(Opening, _Visit, Start, _End), Start > Time.
holds(Opening, between(From, To)) :-
    asked(Opening, between(From, To)), opening(Opening, _Visit, Start, _End),
    From <= Start, Start <= To.
holds(Opening, overlapping(From, To)) :-
    asked(Opening, overlapping(From, To)), opening(Opening, _Visit, Start, End),
    Start < To, From < End.
holds(Opening, shorter_than(Seconds)) :-
    asked(Opening, shorter_than(Seconds)), opening(Opening, _Visit, Start, End),
    End - Start < Seconds.
holds(Opening, day(Day)) :- asked(Opening, day(Day)), local(Opening, Day, _Weekday, _Second).
holds(Opening, weekday(Weekday)) :-
    asked(Opening, weekday(Weekday)), local(Opening, _Day, Weekday, _Second).
holds(Opening, hours(From, To)) :-
    asked(Opening, hours(From, To)), local(Opening, _Day, _Weekday, Second),
    From <= Second, Second < To.
holds(Opening, edge(Edge)) :- asked(Opening, edge(Edge)), edge(Opening, Edge).
holds(Opening, edge(either)) :- asked(Opening, edge(either)), edge(Opening, _).
holds(Opening, kept_above(Urgency)) :-
    asked(Opening, kept_above(Urgency)), kept_for(Opening, Kept), Kept > Urgency.

% A timetable is a set of weekly hours.
holds(Opening, starts_in(Hours)) :-
    asked(Opening, starts_in(Hours)), local(Opening, _Day, Weekday, Second),
    timetable(Hours, Weekday, From, To), From <= Second, Second <= To.
holds(Opening, recurring(Hours, First, Last)) :-
    asked(Opening, recurring(Hours, First, Last)),
    opening(Opening, _Visit, Start, _End), First <= Start, Start <= Last,
    local(Opening, _Day, Weekday, Second),
    timetable(Hours, Weekday, From, To), From <= Second, Second <= To.
fits_in(Opening, Hours) :-
    asked(Opening, not_inside(Hours)), opening(Opening, _Visit, Start, End),
    local(Opening, _Day, Weekday, Second),
    timetable(Hours, Weekday, From, To), From <= Second, Second + End - Start <= To.
holds(Opening, not_inside(Hours)) :- asked(Opening, not_inside(Hours)), not fits_in(Opening, Hours).
