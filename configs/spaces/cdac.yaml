# CDAC: the strength of each of its three terms on the pool.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.clustering_weight: {low: 0.01, high: 1.0, log: true}
  method.confidence: {low: 0.8, high: 0.99}
  method.consistency_weight: {low: 3.0, high: 60.0, log: true}
