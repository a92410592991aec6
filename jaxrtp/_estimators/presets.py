"""The paper's six forests, by name. The command line reads this without importing JAX."""

from typing import NamedTuple


class Preset(NamedTuple):
    """The names of a forest's measure and sampler."""

    measure: str
    sampler: str
    weighted: bool
    """Whether the measure is weighted by each feature's variance."""


PRESETS = {
    "MRTF.i": Preset("mondrian", "prior", False),
    "uRTF.i": Preset("uniform", "prior", False),
    "MRTF": Preset("mondrian", "smc", False),
    "uRTF": Preset("uniform", "smc", False),
    "wMRTF": Preset("mondrian", "smc", True),
    "wuRTF": Preset("uniform", "smc", True),
}
