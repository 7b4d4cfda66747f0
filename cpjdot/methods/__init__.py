"""The training methods, by `method.name`."""

from cpjdot.methods.base import Method
from cpjdot.methods.cdac import Cdac
from cpjdot.methods.conftr import Conftr
from cpjdot.methods.cpjdot import Cpjdot
from cpjdot.methods.cpjdot_plus import CpjdotPlus
from cpjdot.methods.decota import Decota
from cpjdot.methods.deepjdot import Deepjdot
from cpjdot.methods.eftl import Eftl
from cpjdot.methods.idmne import Idmne
from cpjdot.methods.jumbot import Jumbot
from cpjdot.methods.mme import Mme
from cpjdot.methods.proml import Proml
from cpjdot.methods.source import SourceOnly
from cpjdot.methods.st import SourceAndTarget

METHODS: dict[str, type[Method]] = {
    "source": SourceOnly,
    "st": SourceAndTarget,
    "cpjdot": Cpjdot,
    "cpjdot-plus": CpjdotPlus,
    "deepjdot": Deepjdot,
    "jumbot": Jumbot,
    "conftr": Conftr,
    "mme": Mme,
    "cdac": Cdac,
    "decota": Decota,
    "proml": Proml,
    "eftl": Eftl,
    "idmne": Idmne,
}
