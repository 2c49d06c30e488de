"""The aircraft that a scenario can name without a file."""

from ..air import Atmosphere
from .bada3 import Bada3Engine
from .base import Aircraft, Parabolic

BUILT_IN = {
    "medium-haul": Aircraft(
        "medium-haul",
        "built in, Table 1 of Cots et al. (2022)",
        wing_area=122.6,
        polar=Parabolic(cd0=0.0242, cd2=0.0469),
        engine=Bada3Engine("jet", c1=141040.0, c2=14909.9, c3=6.997e-10, f1=1.055e-5, f2=441.54),
        vmo=180.0,
        mmo=0.82,
        atmosphere=Atmosphere(g=9.81, R=287.058),
    )
}
