"""CP-JDOT with the shots in its loss, and a threshold that takes no gradient."""

from collections.abc import Iterator, Mapping

from torch.nn import functional as F

from cpjdot.data.feed import Batch
from cpjdot.methods.base import Update
from cpjdot.methods.conformal_risk import training_scores
from cpjdot.methods.cpjdot import Cpjdot
from cpjdot.settings.methods import CpjdotPlusSettings


class CpjdotPlus(Cpjdot[CpjdotPlusSettings]):
    def updates(self, batches: Mapping[str, Batch], step: int) -> Iterator[Update]:
        source, shots, pool = self.outputs(batches)
        scores = training_scores(pool.logits, self.options.score)
        risk = self.conformal_risk(source, pool, scores, self.shot_threshold(shots).detach())
        supervised = {
            "source": F.cross_entropy(source.logits, source.labels),
            "shots": F.cross_entropy(shots.logits, shots.labels),
        }
        yield Update(supervised | risk.losses, risk.readings)
