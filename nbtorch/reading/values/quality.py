"""Quality columns: which sensors they speak of, and which of their codes mean a good reading."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nbtorch.errors import listed
from nbtorch.reading.read_report import Cells, FileReport
from nbtorch.reading.values.spelling import as_text
from nbtorch.signals.vocabulary import squeezed, words

# In order of preference: OPC's codes mean the same everywhere, and a vendor's own do not.
_NAMES = ["opcquality", "quality", "qualitycode", "dataquality", "qualität", "qualitaet", "qualité", "qual"]
_NAMES += [
    "qlty",
    "qualityid",
    "qualitystatus",
    "dataintegrity",
    "calidad",
    "qualidade",
    "qualità",
    "kwaliteit",
]
_NAMES += ["qualityflag", "qc", "qcflag"]
_ONE_IS_GOOD = ["validity", "valid", "isvalid", "isgood", "good"]
_ZERO_IS_GOOD = ["invalid", "isbad", "bad", "questionable"]
_VAGUE_NAMES = ["statuscode", "status", "q", "flag"]  # These may be signals too.
_ALL_NAMES = [*_NAMES, *_ONE_IS_GOOD, *_ZERO_IS_GOOD, *_VAGUE_NAMES]

_BAD_WORD = re.compile(
    r"bad|uncertain|invalid|questionable|doubtful|schlecht|unsicher|ungültig|n(ot)?[ _]?ok|stale|offline"
    r"|not?[ _]?(connect|data)|out[ _]?of[ _]?serv|(?!good).*(fail|error|timeout)"
)
_GOOD_WORD = re.compile(r"good|valid|gut|gültig|ok$")
_READING = re.compile(r"\s*[\[(][^\[(]*[\])]$|[\W_]+(pv|val|value|v|wert)$", re.IGNORECASE)
_OPC_GOOD = range(192, 220)  # OPC DA: good, with or without a limit or a local override.
_OPC_UA_UNCERTAIN = 2**30  # OPC UA: the two top bits say uncertain or bad.
_MOST_CODES = 16  # A column with more values is a measurement, such as the quality of steam.


def quality_of_long(names: Collection[str]) -> str | None:
    """The quality column among the spare columns of a long table."""
    by_word = {squeezed(name): name for name in names}
    return next((by_word[word] for word in _ALL_NAMES if word in by_word), None)


def qualities_of_wide(
    cells: Cells, free: list[str], given: list[str], file: FileReport
) -> dict[str, list[str]]:
    """The sensors that each quality column speaks of. Without `given` columns, they are looked for.

    That is the sensor in its name (`flow quality`); if it has none, the sensor to its left where there are
    several such columns, and the whole row where there is one.
    """
    by_name = {squeezed(_READING.sub("", name)): name for name in reversed(free) if not _is_quality(name)}
    by_name |= {squeezed(name): name for name in free}
    named: dict[str, list[str]] = {}
    bare = []
    parts = {name: _split(name, by_name) for name in given or free}
    has_several = sum(bool(word) and not sensor for word, sensor in parts.values()) > 1
    # A sensor that is bad throughout has no telling code, but a column like another's that has.
    telling = {
        word
        for name, (word, sensor) in parts.items()
        if word and _holds_codes(cells.columns[name], word, is_paired=sensor is not None or has_several)
    }
    _remark_on_flags(cells, {name: part for name, part in parts.items() if part[0] not in telling}, file)
    for name, (word, sensor) in parts.items():
        if given or word in telling:
            if sensor:
                named[name] = [sensor]
            else:
                bare.append(name)
    sensors = [name for name in free if name not in named and name not in bare]
    if len(bare) == 1 and not named:
        return {bare[0]: sensors}
    return named | {name: [free[free.index(name) - 1]] for name in bare if free.index(name)}


def _is_quality(name: str) -> bool:
    return bool(set(words(name)[-1:]) & set(_ALL_NAMES))


def _remark_on_flags(cells: Cells, parts: dict[str, tuple[str | None, str | None]], file: FileReport) -> None:
    """One pump's `status` is a signal. The same column beside every sensor may well be their quality."""
    flags = {name: sensor for name, (word, sensor) in parts.items() if word and sensor}
    if len(flags) < 2 or parts.keys() - flags.keys() - set(flags.values()):
        return
    codes = set().union(*(_codes(cells.columns[name]) for name in flags))
    if 1 < len(codes) <= _MOST_CODES and all(map(str.isdigit, codes)):
        file.remarks["quality"] = (
            f"{listed(flags, 3)} may hold quality codes, but were read as sensors. If they do, name them in "
            f"data.quality, and the good codes as in data.good_quality=[{min(codes)}]. If not, set "
            "data.quality=false."
        )


def _codes(column: pa.Array) -> set[str]:
    return {code_of(cell) for cell in pc.unique(as_text(column))[: _MOST_CODES + 1].to_pylist()} - {""}


def _split(name: str, by_name: dict[str, str]) -> tuple[str | None, str | None]:
    """The word for quality in a name, and the column that the rest of it names."""
    parts = words(name)
    if (bare := "".join(parts).rstrip("0123456789")) in _ALL_NAMES:
        return bare, None
    for cut in range(1, len(parts)):
        head = "".join(parts[:cut])
        tail = "".join(parts[cut:])
        for word, rest in ((tail, head), (head, tail)):
            if word in _ALL_NAMES and (sensor := by_name.get(rest)):
                return word, sensor
    return None, None


def _holds_codes(column: pa.Array, word: str, is_paired: bool) -> bool:
    codes = _codes(column)
    if not codes or len(codes) > _MOST_CODES:
        return False
    if not all(code.isdigit() for code in codes):
        is_flag = codes <= {"true", "false"} and word in _ONE_IS_GOOD + _ZERO_IS_GOOD and is_paired
        # Good and bad in a column of its own may as well grade the product.
        is_worded = any(re.match(r"good|bad|(in)?valid|uncertain|gut|schlecht", code) for code in codes)
        return is_flag or (is_worded and (is_paired or word not in _VAGUE_NAMES))
    is_opc_ua = any(int(code) >= _OPC_UA_UNCERTAIN for code in codes)
    return "192" in codes or (is_paired and (word not in _VAGUE_NAMES or is_opc_ua))


def code_of(cell: object) -> str:
    """One spelling for a code: `192`, `192.0` and `0xC0` are the same."""
    text = re.sub(r"^\[\d+\] *(?=[a-z])", "", str(cell).strip().casefold())
    if re.fullmatch(r"0x[0-9a-f]{1,8}", text):
        return str(int(text, 16))
    return re.sub(r"^(-?\d+)[.,]0*$", r"\1", text)


class QualityReader:
    """Judges the quality codes of one file. What its codes have shown once holds for all its columns.

    Args:
        good: The codes of a good reading, if the user has named them.
        is_opc: Whether the codes are known to be OPC DA's, in which 0 is bad.
    """

    def __init__(self, good: tuple[str, ...], is_opc: bool, file: FileReport) -> None:
        self.good = good
        self.file = file
        self.codes: dict[str, dict[str, bool | None]] = {}
        if is_opc:
            file.form["quality"] = "OPC"

    def bad_rows(self, cells: Cells, names: Collection[str]) -> dict[str, np.ndarray]:
        """The rows that each of the quality columns `names` marks as bad."""
        encoded = {name: as_text(cells.columns[name]).dictionary_encode() for name in names}
        codes = {
            name: [code_of(cell) for cell in own.dictionary.to_pylist()] for name, own in encoded.items()
        }
        if any(code.isdigit() and int(code) in _OPC_GOOD for own in codes.values() for code in own):
            self.file.form["quality"] = "OPC"
        bad = {}
        for name, own in codes.items():
            verdicts = [self._is_bad(code, name) if code else False for code in own]
            bad[name] = np.array(verdicts, dtype=bool)[encoded[name].indices.to_numpy()]
            seen = self.codes.setdefault(name, {})
            seen |= dict(zip(own, verdicts, strict=True))
            # One code throughout marks nothing.
            unclear = sorted(code for code, verdict in seen.items() if verdict is None)
            if unclear and len(kept := [code for code, verdict in seen.items() if not verdict]) > 1 + (
                "" in seen and unclear[0].isdigit()
            ):
                example = next((code for code in kept if seen[code] is False), unclear[0])
                self.file.remarks["quality"] = (
                    f"{name!r} holds the quality codes {listed(unclear, 4)}, whose meaning differs "
                    "between systems, so their readings were kept. Name the good ones, as in "
                    f"data.good_quality=[{example[:20] or repr('')}], or set data.quality=false."
                )
        return bad

    def _is_bad(self, code: str, column: str) -> bool | None:  # noqa: PLR0911 (a return for each convention)
        """None if only the user can tell."""
        if self.good:
            return code not in self.good
        if _BAD_WORD.match(code) or _GOOD_WORD.match(code):
            return _BAD_WORD.match(code) is not None
        number = {"true": "1", "false": "0"}.get(code, code)
        if not number.lstrip("-").isdigit():
            return None
        if abs(int(number)) >= _OPC_UA_UNCERTAIN:
            return True
        if self.file.form.get("quality") == "OPC" or "opc" in words(column):
            return int(number) % 256 not in _OPC_GOOD  # The upper byte is the vendor's.
        if set(words(column)) & set(_ONE_IS_GOOD):
            return number != "1"
        return number != "0" if set(words(column)) & set(_ZERO_IS_GOOD) else None
