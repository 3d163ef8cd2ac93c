"""The decimal commas that a spreadsheet's locale puts into a file."""

import re

_COMMA_DECIMAL = re.compile(r"[-+]?(\d+|\d{1,3}([. \xa0\u202f]\d{3})+),\d+([eE][-+]?\d+)?")
_GROUPED_INTEGER = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+")
_TO_POINT = str.maketrans(",", ".", ". \xa0\u202f")


class DecimalCommas:
    """Rewrites 1.234,5 as 1234.5. A bare 1.234 is 1234 only in a column with decimal commas."""

    def __init__(self, sample: list[list[str]]) -> None:
        self.numeric_columns = {
            index
            for cells in sample
            for index, cell in enumerate(cells)
            if _COMMA_DECIMAL.fullmatch(cell.strip())
        }

    def rewritten(self, cells: list[str]) -> list[str]:
        return [
            cell.translate(_TO_POINT)
            if ("," in cell and _COMMA_DECIMAL.fullmatch(cell))
            or (index in self.numeric_columns and _GROUPED_INTEGER.fullmatch(cell))
            else cell
            for index, cell in enumerate(cells)
        ]
