# DECOTA: when co-training starts, which pseudo-labels it takes, and how it mixes them.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.source_fraction: {low: 0.05, high: 0.4}
  method.confidence: {low: 0.3, high: 0.9}
  method.mixup_concentration: {low: 0.3, high: 3.0, log: true}
