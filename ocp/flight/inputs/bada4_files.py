"""A jet from its BADA 4 XML file."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from ...inputs.text import Fault, Faults, read_text
from ...scenario.units import FOOT, KNOT
from ..air import Atmosphere
from ..aircraft.bada4 import Bada4Buffet, Bada4Engine, Bada4Idle, Bada4Polar, ExtendedPolar, Rows
from ..aircraft.base import BUFFET_LOAD, Aircraft, Ceiling

CLEAN = "AFCM/Configuration[@HLid='0']/LGUP"
POLAR, BUFFET, THRUST = f"{CLEAN}/DPM_clean", f"{CLEAN}/BLM_clean", "PFM/TFM"


@dataclass
class _File:
    path: Path
    root: Element
    lines: dict[Element, int]
    faults: list[Fault] = field(default_factory=list)

    def has(self, where: str) -> bool:
        return self.root.find(where) is not None

    def text(self, where: str) -> str:
        return "".join(c for c in self.root.findtext(where, "").strip()[:40] if c.isprintable())

    def fault(self, where: str, message: str, element: Element | None = None) -> None:
        parts = where.split("/")
        nearest = (self.root.find("/".join(parts[:k]) or ".") for k in range(len(parts), -1, -1))
        element = next(candidate for candidate in (element, *nearest) if candidate is not None)
        self.faults.append(Fault(self.path, self.lines[element], where, message))

    def numbers(self, where: str, count: int, positive: bool = False) -> tuple[float, ...]:
        if len(elements := self.root.findall(where)) != count:
            self.fault(where, f"found {len(elements)} of these, and BADA 4 has {count}")
            return (1.0,) * count
        values = []
        for element in elements:
            word = (element.text or "").strip()
            is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word[:100], re.ASCII)
            values.append(value := float(word[:100]) if is_number else math.nan)
            if not math.isfinite(value) or (positive and value <= 0):
                wanted = f"a {'positive ' * positive}number"
                self.fault(where, f"found {word[:20]!r}; expected {wanted}", element)
        return tuple(values)

    def positive(self, where: str) -> float:
        return self.numbers(where, 1, positive=True)[0]

    def mach(self, where: str) -> float:
        if (value := self.positive(where)) >= 1 and self.has(where):
            self.fault(where, f"found {value:g}; expected a Mach number below 1")
        return value

    def rows(self, where: str, count: int, width: int) -> Rows:
        values = self.numbers(where, count * width)
        return tuple(values[k * width : (k + 1) * width] for k in range(count))


def _parsed(path: Path) -> _File:
    parser, builder, lines = expat.ParserCreate(), TreeBuilder(), dict[Element, int]()

    def stop(message: str) -> NoReturn:
        raise Faults([Fault(path, max(parser.CurrentLineNumber, 1), "", message)])

    def start(tag: str, attributes: dict[str, str]) -> None:
        lines[builder.start(tag.rpartition(":")[2], attributes)] = parser.CurrentLineNumber

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    # Entities can be declared only there. They could read other files, or fill the memory.
    parser.StartDoctypeDeclHandler = lambda *_: stop(
        "a DOCTYPE, which may declare entities, is not allowed; a BADA 4 file has none"
    )
    text = read_text(path)
    try:  # it is already decoded, whatever its declaration says
        parser.Parse(re.sub(r"\A(\s*)<\?xml [^>\n]*\?>", r"\1", text), True)
    except expat.ExpatError as error:
        stop(f"this is not valid XML ({expat.ErrorString(error.code)}); check that it is whole")
    file = _File(path, builder.close(), lines)
    if file.root.tag != "ACM" or not file.has("AFCM"):
        file.fault("", "this is not a BADA 4 aircraft model, which has ACM and AFCM; give NAME.xml")
    elif file.text("type").upper() != "JET":
        file.fault("type", f"found {file.text('type')!r}; of BADA 4, only a JET can be flown")
    if file.faults:
        raise Faults(file.faults)
    return file


def read_bada4(path: Path) -> Aircraft:
    file, atmosphere = _parsed(path), Atmosphere()
    is_old = not (file.has("PFM/p_delta") or file.has("PFM/p_theta"))  # 4.2 has fixed exponents
    engine = Bada4Engine(
        weight=file.positive("PFM/MREF") * atmosphere.g,
        heating_value=file.positive("PFM/LHV"),
        p_delta=1.0 if is_old else file.positive("PFM/p_delta"),
        p_theta=0.5 if is_old else file.positive("PFM/p_theta"),
        CT=file.rows(f"{THRUST}/CT/a", 6, 6),
        CF=file.rows(f"{THRUST}/CF/f", 5, 5),
        kink=file.numbers(f"{THRUST}/MCMB/kink", 1)[0],
        flat=file.rows(f"{THRUST}/MCMB/flat_rating/b", 6, 6),
        hot=file.rows(f"{THRUST}/MCMB/temp_rating/c", 9, 5),
    )
    idle = buffet = None
    if file.has(f"{THRUST}/LIDL"):
        CT, CF = file.rows(f"{THRUST}/LIDL/CT/ti", 3, 4), file.rows(f"{THRUST}/LIDL/CF/fi", 3, 3)
        idle = Bada4Idle(engine, CT, CF, 0.5 if is_old else 0.0)
    if file.has(BUFFET):
        limits = file.mach(f"{BUFFET}/Mmin"), file.mach(f"{BUFFET}/Mmax")
        terms, at_rest = (
            file.numbers(f"{BUFFET}/CL_clean/bf", 5),
            file.positive(f"{BUFFET}/CL_Mach0"),
        )
        buffet = Bada4Buffet(terms, *limits, at_rest)
    lift = buffet.at_rest if buffet else file.positive(f"{CLEAN}/BLM/CL_max")
    polar = Bada4Polar(file.positive(f"{POLAR}/scalar"), file.numbers(f"{POLAR}/CD_clean/d", 15))
    M_max, area = file.mach(f"{POLAR}/M_max"), file.positive("AFCM/S")
    masses = file.positive("ALM/DLM/OEW"), file.positive("ALM/DLM/MTOW")
    if masses[0] >= masses[1] and not file.faults:
        file.fault("ALM/DLM/OEW", "this must be below MTOW")
    vmo, highest = file.positive("ALM/KLM/vmo") * KNOT, file.positive("ALM/GLM/hmo") * FOOT
    mmo = file.mach("ALM/KLM/mmo") if file.has("ALM/KLM/mmo") else None
    if file.faults:
        raise Faults(file.faults)
    pressure = BUFFET_LOAD * masses[1] * atmosphere.g / (area * lift)  # dynamic, at the least CAS
    return Aircraft(
        file.text("model") or "aircraft",
        "BADA 4 jet, from an XML file",
        area,
        polar,
        engine,
        vmo,
        mmo,
        masses,
        ((2 * pressure / atmosphere.at(0.0).density) ** 0.5, masses[1]),
        Ceiling(highest),
        idle,
        buffet,
        wave_polar=polar,
        beyond=(M_max, ExtendedPolar(polar, M_max)),
    )
