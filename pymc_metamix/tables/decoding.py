"""From the bytes of a text file to its text."""

import codecs
import re
import warnings

from pymc_metamix.errors import InputError, MetamixWarning

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# What spreadsheets write. Left to choose among all it knows, the detector picks exotic pages.
_CODE_PAGES = [
    *(f"cp{page}" for page in (*range(1250, 1258), 874, 932, 950, 850)),
    # The extensions of the first two accept nearly any bytes, Japanese among them.
    *("gb2312", "euc_kr", "mac_roman"),
]
_ACCENTED = "À-ÖØ-öø-ÿŠšŽžŒœ"
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f{_ACCENTED}µ°ºª±²³·©®™§€‰…\xa0\u00d7\u2013\u2014\u2018\u2019“”„«»]"
    rf"|[{_ACCENTED}]{{3}}|(?<!\w)[{_ACCENTED}]+(?!\w)(?<!\bà)|[a-z][À-ÞŠŽŒ]|[a-z][²³][a-z]"
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def decode(content: bytes, encoding: str | None, source: str) -> str:
    """The text, with "\\n" for every line ending."""
    encoding = encoding or _unicode_encoding(content)
    if encoding is None:
        _require_text(content.decode("latin-1").rstrip("\x00"), source)
        encoding = _code_page(content, source)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(
            f'encoding={encoding!r} is not an encoding that Python knows; try "utf-8" or "cp1252"'
        ) from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"Line {line} of {source} is not valid {encoding} (byte {content[error.start]:#x}); "
            "save the file as UTF-8, or name its encoding: pmm.read_data(path, encoding=...)"
        ) from None
    # Files joined end to end have marks in the middle, and DOS programs end with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    _require_text(text, source)
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # A table is mostly ASCII, so wide characters without a mark show as zeros in fixed places.
    start = content[:4096]
    zeros = tuple(start[i::4].count(0) > len(start) / 8 for i in range(4))
    wide: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    if zeros in wide:
        return wide[zeros]
    # Other encodings seldom form valid UTF-8 by chance, so a few bad bytes among good are damage.
    text = content.decode("utf-8", "replace")
    bad = text.count("\ufffd") - content.count("\ufffd".encode())
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return "utf-8" if 4 * bad <= beyond_ascii else None


def _code_page(content: bytes, source: str) -> str:
    """Windows-1252 where that spells Western words; otherwise a guess, with a warning.

    A table has too few words for statistical detection to be trusted with the common case. Code
    pages agree on digits and separators, so a wrong one can only misspell names and labels.
    """
    if not _NOT_WESTERN.search(content.decode("cp1252", "replace")):
        return "cp1252"

    from charset_normalizer import from_bytes

    words = dict.fromkeys(w for w in re.split(rb'[\s,;"]+', content) if not w.isascii())
    guesses = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES)
    encoding = guesses[0].encoding if guesses else "latin-1"
    number, line = next((i, b) for i, b in enumerate(content.splitlines(), 1) if not b.isascii())
    warnings.warn(
        f"{source} does not say how it is encoded, and was read as {encoding}, which makes line "
        f"{number} {line.decode(encoding, 'replace')[:60]!r}. Numbers are not affected; if the "
        "text is wrong, use pmm.read_data(path, encoding=...)",
        MetamixWarning,
        stacklevel=5,
    )
    return encoding


def _require_text(text: str, source: str) -> None:
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{source} is not a text table or an xlsx workbook: line {line} holds the character "
            f"{control[0]!r}. Unpack it or save it as CSV, or read it with pandas and pass the "
            "DataFrame"
        )
