# EFTL (fixed labels): the length of the source stage, and the two terms of FixMME.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.source_fraction: {low: 0.01, high: 0.3, log: true}
  method.confidence: {low: 0.7, high: 0.95}
  method.entropy_weight: {low: 0.02, high: 0.3, log: true}
