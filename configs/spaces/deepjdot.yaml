# DeepJDOT: the two parts of its transport cost.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.distance_weight: {low: 0.0002, high: 0.005, log: true}
  method.label_weight: {low: 0.001, high: 0.1, log: true}
