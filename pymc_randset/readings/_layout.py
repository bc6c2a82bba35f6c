"""Where a table lies in a text: its separator, its header and its end."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NoReturn

from pymc_randset.readings._records import (
    NO_SEPARATOR,
    SEPARATORS,
    FileRow,
    is_prose,
    is_reading,
    is_stand_in,
    is_value,
    split,
)

# The lines, or records, from which the layout is judged. All the others are checked against it.
_SAMPLE_ROWS = 1000
# A comma that is not part of a name, as in 'Lead, mg/L' or 'Lead (dry,mg/kg)', or of a number.
_SEPARATING_COMMA = re.compile(r"(?:(?<!\d),|,(?!\d))(?! )(?![^(\[]*[)\]])")
_SUMMARY = re.compile(
    r"(?:grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median|std ?dev|合計|合计", re.I
)
# A block of statistics below a table has about this many rows: n, mean, SD, least and greatest.
_SUMMARY_ROWS = 5


def find_separator(lines: Sequence[str], first_line: int, header_line: int | None) -> str:
    """Return the one separator that splits both a header and the rows below it."""
    trials = {sep: list(split(lines[:_SAMPLE_ROWS], first_line, sep)) for sep in SEPARATORS}
    shares = {}
    doubtful: list[FileRow] = []  # The table under a comma, if its header's may be part of a cell.
    for sep, records in trials.items():
        if not records:
            continue
        at = 0 if header_line is not None else _likely_header(records)
        header, *body = records[at:]
        share = sum(len(row.cells) > 1 for row in records[at:]) / (len(body) + 1)
        named = header_line is not None or not (header.has_value or _data_among(records[:at]))
        if len(header.cells) > 1 and share > 0.5 and named:
            shares[sep] = share
            if sep == "," and not _SEPARATING_COMMA.search(lines[header.line - first_line]):
                doubtful = records[at:]
    # A doubtful comma loses to any other separator. Alone, it must not be a decimal comma.
    if doubtful and len(shares) > 1:
        del shares[","]
    elif doubtful:
        rows = [row for row in doubtful[header_line != 0 :] if len(row.cells) > 1]
        if rows and is_reading(lines[rows[0].line - first_line].strip()):
            _refuse_comma(rows[0])
        # Commas between digits, or beside another separator, are no evidence of a header.
        names = lines[doubtful[0].line - first_line]
        if ", " not in names or re.search("[;\t|]", names):
            del shares[","]
    if not shares:
        return _separator_without_header(trials, lines[:_SAMPLE_ROWS])
    best = [sep for sep, share in shares.items() if share == max(shares.values())]
    if len(best) > 1:
        raise ValueError(
            f"its separator may be {best[0]!r} or {best[1]!r}. Pass the right one as sep="
        )
    return best[0]


def _refuse_comma(row: FileRow) -> NoReturn:
    raise ValueError(
        f"line {row.line}, {','.join(row.cells)!r}, may be two cells or one number with a "
        "decimal comma. Pass sep=',' for two columns or sep=';' for one"
    )


def _separator_without_header(trials: dict[str, list[FileRow]], lines: Sequence[str]) -> str:
    """Return what splits most rows, other than a decimal comma, so that errors can name them."""
    counts = {
        sep: sum(len(row.cells) > 1 and not is_reading(sep.join(row.cells)) for row in records)
        for sep, records in trials.items()
    }
    # On a tie the comma loses, because it also occurs inside cells.
    sep = max(reversed(counts), key=counts.__getitem__)
    if counts[sep] > len(trials[sep]) / 2:
        return sep
    # One line such as 'x,2024' casts doubt on every '1,2'.
    if any(re.search(r",\S", line) and not is_reading(line.strip('" \n')) for line in lines):
        for row in trials[","]:
            if len(row.cells) > 1 and is_reading(",".join(row.cells)):
                _refuse_comma(row)
    return NO_SEPARATOR


def _likely_header(records: list[FileRow]) -> int:
    """Return the index of the first row that is as wide as the table, or of the names above it."""
    rows = [row for row in records if not _is_note(row)] or records
    widest = max(row.extent for row in rows)
    # Weighted by cells, so that a long list of settings does not outvote a short table.
    cells: Counter[int] = Counter()
    for row in rows:
        cells[min(len(row.cells), widest)] += len(row.filled)
    width = max(cells, key=lambda count: (cells[count], count))
    for at, row in enumerate(records):
        if _is_note(row) or (row.extent == 1 and _starts_a_table(records[at + 1 :])):
            continue
        if row.extent == width and len(row.filled) >= min(width, 2):
            if not row.has_value:
                return at
            # Under a header that is too short or too long, the first wide row is data.
            above = at
            while above and records[above].has_value:
                above -= 1
            return at if records[above].has_value or records[above].is_comment else above
    return 0


def _is_note(row: FileRow) -> bool:
    return row.is_comment or row.is_setting or row.bad_quote


def _starts_a_table(rows: list[FileRow]) -> bool:
    """Return whether the rows are names after an empty row, with some entry below them."""
    return bool(rows) and rows[0].apart and _is_names(rows[0]) and not all(map(_is_names, rows))


def _is_names(row: FileRow) -> bool:
    return not any(map(_is_entry, row.cells))


def _is_entry(cell: str) -> bool:
    return bool(cell) and (is_value(cell) or is_stand_in(cell))


def _data_among(titles: list[FileRow]) -> FileRow | None:
    """Return a row that shows the rows above a header to be more than titles and settings."""
    rows = [row for row in titles if not _is_note(row) and any(map(is_reading, row.cells))]
    # One number is a setting, such as a batch; several may be another table.
    return rows[0] if len(rows) > 1 or (rows and is_reading(rows[0].cells[0])) else None


def find_header(records: list[FileRow]) -> int:
    """Return the index of the header, unless another choice would be as good."""
    sample = records[:_SAMPLE_ROWS]
    at = _likely_header(sample)
    header, *body = sample[at:]
    if row := _data_among(sample[:at]):
        raise ValueError(
            f"line {row.line} looks like data, but lies above the likely header on line "
            f"{header.line}. Pass the header's line as header_line="
        )
    numeric = [i for i in range(len(header.cells)) if _holds_numbers(body, i)]
    stand_ins = numeric and all(is_stand_in(header.cells[i]) for i in numeric)
    # An unnamed first column of row numbers is no sign of a missing header.
    if header.has_value or (stand_ins and (numeric != [0] or header.cells[0])):
        raise ValueError(
            f"line {header.line} may be the header or data: {header.filled}. Pass "
            f"header_line={header.line} if it holds the names, the header's line if that is "
            "another, or header_line=0 if there is no header"
        )
    # A first row of words, such as 'A, TNTC, diluted', looks like the header if it has more cells.
    if at and numeric and not header.apart and _is_names(above := sample[at - 1]):
        names_all = all(i < above.extent and above.cells[i] for i in numeric)
        is_as_wide = 1 < max(row.extent for row in body) <= above.extent < header.extent
        if names_all and is_as_wide and not _is_note(above):
            raise ValueError(
                f"line {above.line} or line {header.line} may be the header, since the second "
                f"names columns that are empty: {header.filled}. Pass the header's line as "
                "header_line="
            )
    if numeric and not (body[0].has_value or body[0].bad_quote):
        words = [cell for i, cell in enumerate(body[0].cells) if i in numeric]
        if not all(map(is_stand_in, words)):
            raise ValueError(
                f"line {header.line} or line {body[0].line} may be the header, since the second "
                f"has no number either: {body[0].filled}. Pass the header's line as header_line=. "
                "The lines below it are kept as data, so drop a row of units afterwards"
            )
    return at


def _holds_numbers(rows: list[FileRow], column: int) -> bool:
    cells = [row.cells[column] for row in rows if column < len(row.cells)]
    entries = sum(map(_is_entry, cells))
    # A few stray words, such as a second header, do not make it a column of text.
    return entries > 0 and entries >= (sum(map(bool, cells)) - entries) / 2


def without_footer(rows: list[FileRow]) -> list[FileRow]:
    """Drop the remarks that an empty row sets apart, and refuse an end that may not be data."""
    # In a column of text, a remark cannot be told from the data.
    if all(map(_is_names, rows[:_SAMPLE_ROWS])):
        return rows
    start = len(rows)
    while start and rows[start - 1].is_remark:
        start -= 1
    end = next((at for at in range(start, len(rows)) if rows[at].apart), len(rows))
    # Where labels are as wordy as remarks, a remark padded to full width may be a row of blanks.
    wordy = any(is_prose(row.cells[0]) for row in rows[:start][:_SAMPLE_ROWS])
    if not (wordy and any(len(row.cells) > 1 for row in rows[end:])):
        rows = rows[:end]
    labels = Counter(row.filled[0] for row in rows)
    for at in range(max(min(start, len(rows) - _SUMMARY_ROWS), 1), len(rows)):
        row = rows[at]
        # A label that recurs, such as Total beside Dissolved, belongs to the data.
        summary = _SUMMARY.fullmatch(row.filled[0].rstrip(":. ")) and labels[row.filled[0]] == 1
        if summary or at >= start:
            raise ValueError(
                f"line {row.line} may be data or a footer: {row.filled}. Pass "
                f"last_line={row.line - 1} to end the table above it, or "
                f"last_line={rows[-1].line} to keep it"
            )
    return rows
