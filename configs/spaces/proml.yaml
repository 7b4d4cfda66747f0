# ProML: which pseudo-labels it takes, and the strength of its other terms.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.confidence: {low: 0.8, high: 0.99}
  method.prototype_weight: {low: 0.1, high: 2.0, log: true}
  method.batch_weight: {low: 0.05, high: 3.0, log: true}
