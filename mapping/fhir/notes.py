"""What a reading has to tell its user."""

from mapping.answer import Skipped


class Notes:
    def __init__(self) -> None:
        self.skipped: list[Skipped] = []
        self._subjects: dict[str, dict[str, None]] = {}

    def skip(self, resource: str, message: str) -> None:
        self.skipped.append(Skipped(resource, message))

    def warn(self, subject: str, message: str) -> None:
        self._subjects.setdefault(message, {})[subject] = None

    def all_skipped(self) -> tuple[Skipped, ...]:
        return tuple(sorted(set(self.skipped), key=lambda one: (one.resource, one.message)))

    def warnings(self) -> tuple[str, ...]:
        """One line for each cause, however many resources have it."""
        lines = []
        for message, subjects in self._subjects.items():
            more = f" and {len(subjects) - 1:,} more" if len(subjects) > 1 else ""
            lines.append(f"{min(subjects)}{more}: {message}")
        return tuple(sorted(lines))
