# DeepJDOT: the two parts of its transport cost.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.distance_weight: {low: 0.0003, high: 0.03, log: true}
  method.label_weight: {low: 0.01, high: 0.5, log: true}
