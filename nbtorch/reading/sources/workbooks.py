"""The rows of a sheet in an Excel or OpenDocument workbook, as text."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from itertools import islice
from typing import IO, Any

from nbtorch.errors import ConfigError, DataError, NbtorchError, listed, nearest
from nbtorch.reading.capacity import check_columns
from nbtorch.reading.layout.header import TOP_ROWS, Row
from nbtorch.reading.read_report import FileReport

WORKBOOKS = ("excel", "xls", "xlsb", "ods")


@dataclass(frozen=True)
class _Worksheet:
    title: str
    is_visible: bool
    rows: Callable[[], Iterable[Sequence[Any]]]


def sheet_rows(file: FileReport, kind: str, given: str | int | None) -> Iterator[Row]:
    """The rows of a sheet that are not empty."""
    with file.path.open("rb") as stream:
        try:
            sheets = _streamed_sheets(stream) if kind == "excel" else _whole_sheets(stream)
            sheet = _choose_sheet(sheets, given, file)
            file.form["sheet"] = sheet.title
            for line, values in enumerate(sheet.rows(), 1):
                cells = [_cell_text(value) for value in values]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    check_columns(len(cells), file.name)
                    yield line, cells
        except (NbtorchError, MemoryError):
            raise
        except Exception as error:  # Both libraries let through whatever a damaged workbook provokes.
            raise DataError(
                f"{file.name} is not a valid workbook, or has a password ({error}). Save it again as plain "
                ".xlsx or as CSV."
            ) from None


def _streamed_sheets(stream: IO[bytes]) -> list[_Worksheet]:
    """Through openpyxl, which holds one row at a time."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which do not matter here.
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs record a wrong size.
    return [
        _Worksheet(sheet.title, sheet.sheet_state == "visible", partial(sheet.iter_rows, values_only=True))
        for sheet in book.worksheets
    ]


def _whole_sheets(stream: IO[bytes]) -> list[_Worksheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(stream)

    def rows(title: str) -> list[list[Any]]:
        return book.get_sheet_by_name(title).to_python(skip_empty_area=False)

    return [
        _Worksheet(sheet.name, sheet.visible == SheetVisibleEnum.Visible, partial(rows, sheet.name))
        for sheet in book.sheets_metadata
    ]


def _choose_sheet(sheets: Sequence[_Worksheet], given: str | int | None, file: FileReport) -> _Worksheet:
    titles = [sheet.title for sheet in sheets]
    if given is not None:
        for sheet in sheets:
            if sheet.title.casefold() == str(given).casefold():
                return sheet
        if isinstance(given, int) and 0 <= given < len(sheets):
            return sheets[given]
        raise ConfigError(f"{file.name} has no sheet {given!r}. {nearest(given, titles)}")

    def has_numbers(sheet: _Worksheet) -> bool:
        rows = islice(sheet.rows(), TOP_ROWS)
        return any(_cell_text(value).lstrip("-")[:1].isdigit() for row in rows for value in row)

    filled = [sheet for sheet in sheets if sheet.is_visible and has_numbers(sheet)] or sheets[:1]
    if len(filled) > 1:
        file.remarks["sheet"] = (
            f"Sheet {filled[0].title!r} of {file.name} was read, and not "
            f"{listed(sheet.title for sheet in filled[1:])}. Set data.sheet to choose."
        )
    return filled[0]


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        if value.is_integer():
            return str(int(value))
        # Without a decimal mark a number reads the same beside text cells of either convention.
        sign, digits, exponent = Decimal(repr(value)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return "" if value is None else str(value).strip()
