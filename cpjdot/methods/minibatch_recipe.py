"""`cpjdot-plus` with `method.recipe=minibatch`, which stored runs of the first release keep."""

import torch
from torch import Tensor
from torch.nn import functional as F

from cpjdot.conformal.smooth import weighted_threshold
from cpjdot.methods.base import Update
from cpjdot.methods.conformal_risk import training_scores
from cpjdot.methods.cpjdot import Outputs
from cpjdot.methods.cpjdot_plus import CpjdotPlus
from cpjdot.methods.label_shift import class_marginal


class MinibatchRecipe(CpjdotPlus):
    """λ_a and λ_cls weigh `cpjdot`'s transport between minibatches, and not the teacher's cost."""

    def adapted(self, source: Outputs, shots: Outputs, pool: Outputs, rows: Tensor) -> Update:
        options, teacher = self.options, self.teacher
        supervised = self.supervised(source, shots)
        labels = teacher.labels.index_select(0, rows)
        logits = pool.logits + teacher.prior.log()
        scores = training_scores(logits, options.score)
        # With a gradient through τ, the network would gain by raising it.
        with torch.no_grad():
            if options.threshold == "pool":
                threshold = weighted_threshold(scores, labels, options.alpha)
            else:
                threshold = self.shot_threshold(shots)
        marginal = class_marginal(source.labels, teacher.prior)
        risk = self.conformal_risk(source, pool, scores, threshold, marginal)
        losses = risk.losses | {"teacher": options.lambda_teacher * F.cross_entropy(logits, labels)}
        losses = {
            k: loss if k == "conflict" else teacher.trust * loss for k, loss in losses.items()
        }
        # With nothing to learn from the pool, full steps would only memorise the labelled rows.
        pace = options.least_pace + (1 - options.least_pace) * teacher.trust
        supervised = {name: pace * loss for name, loss in supervised.items()}
        return Update(supervised | losses, teacher.readings() | risk.readings)
