"""The training methods, by `method.name`."""

from cpjdot.methods.base import Method
from cpjdot.methods.baselines.cdac import Cdac
from cpjdot.methods.baselines.conftr import Conftr
from cpjdot.methods.baselines.decota import Decota
from cpjdot.methods.baselines.deepjdot import Deepjdot
from cpjdot.methods.baselines.eftl import Eftl
from cpjdot.methods.baselines.idmne import Idmne
from cpjdot.methods.baselines.jumbot import Jumbot
from cpjdot.methods.baselines.mme import Mme
from cpjdot.methods.baselines.proml import Proml
from cpjdot.methods.baselines.source import SourceOnly
from cpjdot.methods.baselines.st import SourceAndTarget
from cpjdot.methods.cpjdot import Cpjdot
from cpjdot.methods.cpjdot_plus import CpjdotPlus
from cpjdot.methods.minibatch_recipe import MinibatchRecipe
from cpjdot.settings.methods import CpjdotPlusSettings, MethodSettings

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


def method_class(options: MethodSettings) -> type[Method]:
    if isinstance(options, CpjdotPlusSettings) and options.recipe == "minibatch":
        return MinibatchRecipe
    return METHODS[options.name]
