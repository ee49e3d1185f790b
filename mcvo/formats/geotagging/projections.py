"""The names of map projections that OpenDroneMap takes in the first line of geo.txt."""

import re

from mcvo.errors import InputError

_EXPECTED = "EPSG:32632, 'WGS84 UTM 32N' or a PROJ string such as '+proj=utm +zone=32'"
_UNPROJECTED = re.compile(
    r"EPSG:(4167|4230|4258|4267|4269|4283|4326|4490|4612|4617|4674|4936|4937|4978|4979|6318|6668"
    r"|7844)\b|\+proj=(longlat|latlong|lonlat|latlon|geocent)\b"
)
"""The common geographic and geocentric systems."""


def projection_name(text: str, where: str) -> str:
    """Return a projection as OpenDroneMap spells it. `where` begins the message of an error."""
    text = " ".join(text.strip(" '\"").split())
    name = _spelling(text)
    if name is None:
        raise InputError(f"{where} {text!r:.80} is no name that OpenDroneMap takes; {_hint(text)}")
    if _UNPROJECTED.search(name):
        raise InputError(
            f"{where} {text!r:.80} is no projection, but the poses are east, north and up in "
            "metres; name their projection, or give their frame's --origin instead"
        )
    return name


def _spelling(text: str) -> str | None:
    """Return OpenDroneMap's spelling of an EPSG code, a UTM zone or a PROJ string, or None."""
    if match := re.fullmatch(r"(?i)EPSG: ?([0-9]{4,5}(\+[0-9]{4,5})?)", text):
        return f"EPSG:{match[1]}"
    # OpenDroneMap takes the last character for the hemisphere, and any but S for the north.
    if match := re.fullmatch(r"(?i)WGS ?84 UTM ([0-9]{1,2}) ?([NS])", text):
        return f"WGS84 UTM {match[1]}{match[2].upper()}" if 1 <= int(match[1]) <= 60 else None
    is_proj = all(re.fullmatch(r"\+\w+(=\S+)?", word) for word in text.split())
    return text if is_proj and re.search(r"\+proj=\w", text) else None


def _hint(text: str) -> str:
    """Return advice on how to write a projection that was not understood."""
    if match := re.fullmatch(r"(?i)(?:EPSG\W*)?([0-9]{4,5})", text):
        return f"write EPSG:{match[1]}"
    match = re.search(r"(?i)UTM\W?(?:zone\W?)?([0-9]{1,2}) ?([NS])\b", text)
    if match and 1 <= int(match[1]) <= 60:
        zone = f"{match[1]}{match[2].upper()}"
        return f"write 'WGS84 UTM {zone}', or for another datum its code, such as EPSG:25832"
    return f"write {_EXPECTED}"
