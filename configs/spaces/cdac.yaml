# CDAC: the strength of its pair and consistency terms, and the decay that tempers its confidence.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.clustering_weight: {low: 0.01, high: 1.0, log: true}
  method.consistency_weight: {low: 1.0, high: 30.0, log: true}
  train.weight_decay: {low: 0.0003, high: 0.01, log: true}
