# IDMNE (reconstruction): which pseudo-labels it takes, and its two least certain weights.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.confidence: {low: 0.8, high: 0.99}
  method.mixup_weight: {low: 0.1, high: 1.5, log: true}
  method.expansion_weight: {low: 0.05, high: 1.0, log: true}
