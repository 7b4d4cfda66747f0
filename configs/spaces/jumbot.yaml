# JUMBOT: the two parts of its transport cost, and how readily samples go unmatched.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.distance_weight: {low: 0.0007, high: 0.015, log: true}
  method.label_weight: {low: 0.1, high: 1.5, log: true}
  method.marginal_penalty: {low: 0.15, high: 1.5, log: true}
