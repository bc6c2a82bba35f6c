"""From the bytes of a file to its text.

Unicode shows itself in the bytes. A code page does not, and a table holds too few words for a
detector alone. So the pages that make the best sense of lab symbols and words are kept, and
chardet's language models decide among those.
"""

import codecs
import re
import unicodedata
from itertools import groupby, pairwise

import chardet

# UTF-32's little-endian mark starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"\x1f\x8b": "a gzip archive",
    b"%PDF": "a PDF",
}
# UTF-32 comes first to win ties: read as UTF-16, it shows the same characters between zeros.
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
# Enough bytes to show a byte order.
_START_BYTES = 4096
# The most bytes that a table in UTF-32 spends for each ASCII character: 4 a character, of which 1
# in 8 is a digit, separator or line end.
_BYTES_PER_ASCII = 32
_WESTERN = "cp1252"
# What spreadsheets and instruments write on Windows, old Macs and DOS, the most usual first.
_PAGES = (
    *(_WESTERN, "cp1250", "mac-roman", "cp850", "cp437"),
    *("cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp866", "koi8-r"),
    *("cp932", "euc_jis_2004", "gb18030", "cp949", "big5hkscs"),
)
# Letters of cp1252 that are less often meant than are another page's letters at their bytes.
_SELDOM_WESTERN = re.compile("[šžŠŽŸƒðþýÐÞÝ]")
# On a few words, chardet gives wrong pages a confidence of up to 0.09, and a lead of under 2
# over the right one once garbled texts are ruled out.
_CONFIDENT = 0.1
_CLEAR_LEAD = 2
# Distinct cells to judge a page by. It bounds the time, and is far more than chardet needs.
_SAMPLE_CELLS = 1000
# More pages than this would bury the likely ones in an error message.
_PAGES_SHOWN = 4
# Languages that are written in Latin letters hardly put more accented ones in a row.
_ACCENTS_IN_A_ROW = 3
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f\x80-\x84\x86-\x9f]")
# Symbols in the places where a lab puts them.
_SYMBOL = re.compile(
    r"(?<![^\s\"|(])[≤≥≦≧＜＞](?= ?[-.０-９0-9])|(?<=\d) ?[±–—～] ?(?=-?\d)|(?<=\d)\xa0(?=\d)"
    r"|(?<![^\W\d_])(?:[µμ](?=(?:g|l|L|m|mol|M|S|s|Sv)[/)\]])|°(?=[CF]\b))|(?<=\d )[µμ](?=[gLlmM])"
    r"|(?<=[/ c(]m)[²³]"
)
# Other symbols that are at home at the edge of a word or a number.
_HARMLESS = re.compile(
    r"(?<![^\W\d_])[µ°±§€£№«“‘„–—×‰]|[°²³®™€»”’…–—\xa0](?![^\W\d_])|(?<=[a-zA-Z])[’–](?=[a-zA-Z])"
    r"|[\u3000-\u303f\u30fb\u30fc\uff01-\uff5e℃㎎㎍㎡]"
)


def decode(data: bytes, encoding: str | None) -> str:
    """Return the text of a file, or raise a `ValueError` that says what is unclear."""
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"it is {kind}, not text. Save the table as 'CSV UTF-8'")
    encoding = encoding or _detect(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} is unknown. Name a Python codec, such as 'cp1252'"
        ) from None
    except UnicodeDecodeError as error:
        line = _line_after(data[: error.start].decode(encoding, "replace"))
        raise ValueError(
            f"line {line} is not valid {encoding}, so the file is binary, mixes encodings or has "
            "another. Retype the line, or pass the right encoding="
        ) from None
    # DOS ended its files with Ctrl-Z.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if control := _CONTROL.search(text):
        raise ValueError(
            f"line {_line_after(text[: control.start()])} holds the control character "
            f"{control[0]!r}, so the file is binary or is not {encoding}. Save the table as "
            "'CSV UTF-8', or pass the right encoding="
        )
    return unicodedata.normalize("NFC", text)


def _line_after(text: str) -> int:
    return len(re.findall("\r\n|\r|\n", text)) + 1


def _detect(data: bytes) -> str:
    """Return the encoding: by a byte order mark, by zero bytes, as UTF-8, or else a code page."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" in data:
        # In UTF-16 and UTF-32, digits and separators are ASCII only in the right byte order.
        def plain(encoding: str) -> int:
            return len(re.findall(r"[\t\n\r -~]", data[:_START_BYTES].decode(encoding, "ignore")))

        best = max(_WIDE, key=plain)
        if plain(best) * _BYTES_PER_ASCII > min(len(data), _START_BYTES):
            return best
    text = data.decode("utf-8", "replace")
    broken = text.count("\ufffd")
    sound = len(text) - len(text.encode("ascii", "ignore")) - broken
    # A damaged UTF-8 file must be reported as one: a code page would garble its sound part.
    if sound >= broken or re.search("[≤≥–]", text) or _SYMBOL.search(text) or b"\0" in data:
        return "utf-8"
    return _code_page(data)


def _code_page(data: bytes) -> str:
    """Return the code page that best explains the cells outside ASCII, or raise if unclear."""
    # No page uses these separators inside a character. Cells that differ in digits count once.
    cells = (cell for cell in dict.fromkeys(re.split(rb"[,;\t\r\n]", data)) if not cell.isascii())
    distinct = {cell.translate(None, b"0123456789"): cell for cell in cells}
    sample = b"\n".join(list(distinct.values())[:_SAMPLE_CELLS])
    texts = {}
    for page in _PAGES:
        try:
            texts[page] = sample.decode(page)
        except UnicodeDecodeError:
            continue
    sense = {page: _sense(text) for page, text in texts.items()}
    # Pages that give the same text are one candidate, under the most usual name.
    names: dict[str, str] = {}
    for page, text in texts.items():
        if sense[page] == max(sense.values()):
            names.setdefault(text, page)
    confidence = dict.fromkeys(names.values(), 0.0)
    for guess in chardet.detect_all(
        sample, ignore_threshold=True, include_encodings=_PAGES, compat_names=False
    ):
        if name := names.get(texts.get(guess["encoding"] or "", "")):
            confidence[name] = max(confidence[name], guess["confidence"])
    best, *others = sorted(confidence, key=lambda page: -confidence[page])
    if not others:
        return best
    leads = confidence[best] > _CLEAR_LEAD * confidence[others[0]]
    if leads and confidence[best] >= _CONFIDENT:
        return best
    if _WESTERN in confidence and not _SELDOM_WESTERN.search(texts[_WESTERN]):
        # Central European words often pass for Western ones, so that page gets a hearing.
        if confidence.get("cp1250", 0) <= _CLEAR_LEAD * confidence[_WESTERN]:
            return _WESTERN
        best, others = _WESTERN, ["cp1250"]
    elif leads:
        return best
    raise ValueError(_doubt({page: texts[page] for page in [best, *others][:_PAGES_SHOWN]}))


def _doubt(texts: dict[str, str]) -> str:
    """Return an error that shows how one cell reads in each of the candidate pages."""
    versions = zip(*(text.split("\n") for text in texts.values()), strict=True)
    cells = next(cells for cells in versions if cells[0] != cells[1])
    shown = ", ".join(f"{cell!r} in {page}" for cell, page in zip(cells, texts, strict=True))
    return (
        f"its code page is ambiguous: one cell reads {shown}. Pass the right one, as in "
        f"encoding={next(iter(texts))!r}, or save the table as 'CSV UTF-8'"
    )


def _sense(text: str) -> int:
    """Count the lab symbols in a text, less the signs that it is garbled."""
    text, score = _SYMBOL.subn(" ", text)
    for is_word, characters in groupby(_HARMLESS.sub(" ", text), _is_letter):
        run = "".join(characters)
        if not run.isascii():
            score -= _garbled(run) if is_word else sum(not sign.isascii() for sign in run)
    return score


def _is_letter(character: str) -> bool:
    return unicodedata.category(character) in ("Lu", "Ll", "Lo", "Mn")


def _garbled(word: str) -> bool:
    """Return whether a word mixes alphabets or cases, or piles up accents, as no real one does."""
    scripts = {unicodedata.name(letter, "?").split()[0] for letter in word}
    if scripts == {"LATIN"} and re.search(f"[^a-zA-Z]{{{_ACCENTS_IN_A_ROW + 1}}}", word):
        return True
    if "HALFWIDTH" in scripts or len(scripts - {"HIRAGANA", "KATAKANA"}) > 1:
        return True
    return any(a.islower() and b.isupper() and not (a + b).isascii() for a, b in pairwise(word))
