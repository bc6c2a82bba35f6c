"""Unpack a workbook within a limit, and have it scanned before python-calamine opens it.

A small archive can unpack to gigabytes, and two cells far apart make a huge array. Either refuses
the whole file.
"""

import io
import zipfile
import zlib
from xml.etree import ElementTree
from xml.parsers import expat

from pymc_randset.readings._workbooks import ods, xls, xlsx
from pymc_randset.readings._workbooks.findings import SMALLER, Scan

# A sheet's XML takes about 40 bytes for a cell, so this is about as many cells as a CSV file of
# the greatest size has.
_MAX_UNPACKED_MEGABYTES = 100
_DAMAGED = (
    zipfile.BadZipFile,
    zlib.error,
    expat.ExpatError,
    ElementTree.ParseError,
    EOFError,
    RuntimeError,
)


def scan(data: bytes) -> Scan:
    """Return the findings by the sheets' names, or raise a `ValueError` if none can be read."""
    if not data.startswith(b"PK"):
        return xls.scan(data)
    try:
        parts = _unpacked(data)
        if any(name.endswith(".bin") and "worksheets/sheet" in name for name in parts):
            raise ValueError("it is a binary .xlsb workbook. Save it as .xlsx")
        return ods.scan(parts) if "content.xml" in parts else xlsx.scan(parts)
    except _DAMAGED as error:
        raise ValueError(
            f"it is a damaged or encrypted archive ({error}). Save the workbook again"
        ) from None


def _unpacked(data: bytes) -> dict[str, bytes]:
    """Return the parts of an archive, by their names in lower case."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > _MAX_UNPACKED_MEGABYTES * 10**6:
            raise ValueError(
                f"it unpacks to over the limit of {_MAX_UNPACKED_MEGABYTES} MB. {SMALLER}"
            )
        parts = {}
        for part in archive.infolist():
            # zipfile stops at a part's stated size, and fails if the checksum then differs.
            with archive.open(part) as file:
                parts[part.filename.lower()] = file.read(part.file_size + 1)
        return parts
