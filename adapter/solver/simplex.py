"""HiGHS as we set it up, and a basis that outlasts changes to its program."""

from itertools import compress

import highspy

_STATUS = highspy.HighsBasisStatus


def new_highs() -> highspy.Highs:
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    return highs


class Basis:
    def __init__(self, highs: highspy.Highs) -> None:
        self._basis = highs.getBasis()
        self._columns = list(self._basis.col_status)

    def takes(self, column: int) -> bool:
        return column < len(self._columns) and self._columns[column] == _STATUS.kBasic

    def keep(self, stays: list[bool]) -> None:
        self._columns = list(compress(self._columns, stays))

    def restore(self, highs: highspy.Highs) -> None:
        """Columns that were added since are not taken, and such rows are slack."""
        basis, columns, rows = self._basis, self._columns, list(self._basis.row_status)
        if basis.valid:
            basis.col_status = columns + [_STATUS.kLower] * (highs.getNumCol() - len(columns))
            basis.row_status = rows + [_STATUS.kBasic] * (highs.getNumRow() - len(rows))
            highs.setBasis(basis)
