# EFTL (fixed labels): the length of the source stage, and the two terms of FixMME.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.source_fraction: {low: 0.05, high: 0.5}
  method.confidence: {low: 0.7, high: 0.99}
  method.entropy_weight: {low: 0.005, high: 0.2, log: true}
