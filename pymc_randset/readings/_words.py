"""The symbols and words that labs write around a number."""

import re
from typing import Any

import pandas as pd

# Unicode's own folding (NFKC) would also turn 10³ into 103, so only the full-width copy of
# ASCII is folded, and other symbols are spelled out.
_FULL_WIDTH = {code: code - ord("！") + ord("!") for code in range(ord("！"), ord("～") + 1)}
_SPELLINGS = {
    "-": "[−‐‑‒–—﹣]",
    "": "[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]",
    " ": r"\s+",
    "<": "﹤|^(?:less than|fewer than|below|under)",
    ">": "﹥|^(?:greater than|more than|above|over)(?= ?[-+.,0-9])",
    "≤": "< ?=|=<|[≦⩽]|^at most",
    "≥": "> ?=|=>|[≧⩾]|^at least",
    r"≤\1": r"^(.*\d) or (?:less|fewer)$",
    r"≥\1": r"^(.*\d) or more$",
    "±": r"\+ ?/ ?-|\+-",
    "'": "’",
    "~": "〜",
    "inf": "∞|infinity",
}
_REWRITES = [(re.compile(old), new) for new, old in _SPELLINGS.items()]
_BLANKS = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null"}
# Without spaces, dots and hyphens. A reporting limit (RL) is the least value given as a number.
_LIMIT_WORDS = {
    "detection_limit": "u|nd|n/d|notdetected|nondetect(?:ed)?|undetected|bm?dl|blod"
    "|<(?:l?lod|[im]?dl|detectionlimit)",
    "quantification_limit": "blq|bql|bl?loq|brl|<(?:l?loq|p?ql|m?rl|lor|reportinglimit)",
}


def clean(cell: Any) -> str:
    """Return a cell's text with one spelling for each symbol, and '' for an empty cell."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if pd.isna(cell) is True:
        return ""
    text = str(cell).translate(_FULL_WIDTH).lower()
    for pattern, new in _REWRITES:
        text = pattern.sub(new, text).strip()
    return "" if text in _BLANKS else text


def limit_named(text: str) -> str:
    """Return the option that holds the limit of a word such as 'nd', or ''."""
    word = re.sub("[-. ]", "", text).replace("≤", "<")
    return next((name for name, words in _LIMIT_WORDS.items() if re.fullmatch(words, word)), "")


def estimate_advice(word: str) -> str:
    """Return why a qualifier that marks an estimate is refused, or '' for any other word."""
    if word == "uj":
        return (
            "the qualifier UJ marks a non-detect whose limit is only an estimate. Replace it by "
            "U to accept the limit, or write a safe limit like '<5'"
        )
    if word in ("j", "j+", "j-"):
        return (
            f"the qualifier {word.upper()} marks an estimate, and does not say how far off it may "
            "be. Write the range that you trust, or remove the qualifier to accept the number"
        )
    return ""
