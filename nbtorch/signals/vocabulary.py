"""Words that plant files use, for missing values, states, units and the roles of columns."""

import re
import unicodedata

SECONDS_IN = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
PLAIN_MISSING = frozenset(["", "nan", "na", "n/a", "null", "none", "nat", "<na>", "\\n"])
FLAGS = {
    **dict.fromkeys(["true", "on", "yes", "wahr", "vrai", "open", "running"], 1.0),
    **dict.fromkeys(["false", "off", "no", "falsch", "faux", "closed", "stopped"], 0.0),
}
SWITCHES = FLAGS | {"run": 1.0, "stop": 0.0}  # These two also head columns, and name modes beside others.
STATUS = re.compile(
    r"[-?*._\u2013\u2014#]+|#(n/?[av]|value|wert|div/0|ref|num|null|name)[!?]?|n\.a\.?|[+-]?(inf(inity)?|nan)"
    r"|-?1\.#(inf|ind|qnan)\d*|bad( ?(data|input|value|quality|total))?|i/o timeout|no (data|sample|result)"
    r"|(comm|calc|unit) fail(ed)?|scan off|shutdown|pt created|intf shut|configure|(over|under) ?range"
    r"|arc off-line|not connect(ed)?|out of serv(ice)?|missing|invalid|err(or)?|timeout|tag not found"
    r"|\[-?\d+\] .*",
    re.IGNORECASE,
)
UNIT = re.compile(
    r"%\w{0,3}|‰|[Δ∆]?([°º] ?[CFK]?|deg ?[CFK]?|℃|℉|[CFK])|rad|inH₂O|inHg|lx|lux|k?BTU|hours?|days?|mins"
    r"|K(W|Wh|VA)|[KMGT]iB|[kMG]B|krpm|mph|NTU|dBm|ft[23²³]|lb|gal|[Δ∆](psi|Pa|bar)"
    r"|[kMGTmµμun]?(Ω|W|Wh|V|A|VA|[vV][aA][rR]|Pa|Hz|N|Nm|J|g|m|[lL]|s|S)"
    r"|hPa|[mM]?[bB]ar[ag]?|psi[ag]?|PSI[AG]?|rpm|RPM|pp[mb]|mmHg|inH2O|cm|ft|gpm|GPM|cfm|pH|dB|sec|min|h|t"
    r"|N?m[23²³]|[a-zA-Zµ°1][a-zA-Z23²³]{0,3}/[a-zA-Z][a-zA-Z23²³]{0,3}"
)
SUMMARIES = frozenset(
    ["total", "totals", "grand total", "sum", "summe", "average", "avg", "mean", "min", "max", "minimum"]
) | {"maximum", "count", "median", "std", "stdev"}

TIME_WORDS = frozenset(
    ["time", "timestamp", "date", "datetime", "epoch", "unix", "unixtime", "stamp", "elapsed"]
) | {"zeit", "zeitstempel", "datum", "uhrzeit", "heure", "horodatage", "fecha", "hora", "tijd"}
_TIME_QUALIFIERS = frozenset(
    ["utc", "gmt", "local", "excel", "serial", "sample", "event", "log", "in", "and", "und", "s", "ms", "us"]
) | {"ns", "sec", "seconds", "min", "minutes", "h", "hours", "d", "days"}
LABEL_WORDS = frozenset(
    ["label", "labels", "anomaly", "anomalous", "fault", "faulty", "faultnumber", "failure", "changepoint"]
) | {"class", "klasse", "classe", "clase", "attack", "outlier"}
LABEL_NAMES = frozenset(["groundtruth", "attflag"])
COUNTER_NAMES = frozenset(["", "index", "idx", "row", "rownumber", "no", "nr", "sample", "record", "seq"])
IDENTIFIER_NAMES = frozenset(
    ["id", "run", "runid", "simulationrun", "batch", "batchid", "asset", "assetid", "unitid", "machineid"]
)
TAG_NAMES = frozenset(
    ["tag", "tagname", "tagid", "sensor", "sensorname", "sensorid", "variable", "signal", "parameter"]
) | {
    "point",
    "pointname",
    "item",
    "channel",
    "metric",
    "name",
    "attribute",
    "field",
    "measurement",
    "varname",
    "tagpath",
}
VALUE_NAMES = frozenset(
    ["value", "val", "tagvalue", "varvalue", "floatvalue", "reading", "wert", "valeur", "valor"]
)
CONDITION_WORDS = frozenset(
    [
        "ambient",
        "amb",
        "outdoor",
        "outside",
        "weather",
        "wind",
        "humidity",
        "irradiance",
        "irradiation",
        "rain",
    ]
) | {"setpoint", "sp", "setting", "demand", "load", "throughput", "occupancy", "sollwert", "consigne"}


def tidy(name: str) -> str:
    """A name without what cannot be seen in it: outer, doubled or odd spaces, and loose accents."""
    return " ".join(unicodedata.normalize("NFC", name).replace("\0", " ").split())


def words(name: str) -> list[str]:
    """The lower-case words of a name, however they were joined."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def squeezed(name: str) -> str:
    """A name as the word lists here spell it: lower case, letters and digits only."""
    return "".join(words(name))


def names_condition(name: str) -> bool:
    """Whether a name speaks of the weather, the load or a set point."""
    found = {word.rstrip("0123456789") for word in words(name)}
    return bool(found & CONDITION_WORDS) or {"set", "point"} <= found


def names_time(name: str) -> bool:
    """Whether a name says "time" and nothing else: `Time (s)` does, `run time` does not."""
    if re.fullmatch(
        r"\s*(ts|TS|t_stamp|t(\s*[\[(](m?s|min|h|d)[\])])?)\s*", name
    ):  # T and T_in are temperatures.
        return True
    found = set(words(name))
    return bool(found & TIME_WORDS) and found <= TIME_WORDS | _TIME_QUALIFIERS
