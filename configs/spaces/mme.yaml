# MME: the strength of the entropy game, and of the decay that tempers its confidence.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.entropy_weight: {low: 0.005, high: 0.2, log: true}
  train.weight_decay: {low: 0.0001, high: 0.01, log: true}
