# ConfTr: the level and softness of its sets, and their balance with the cross-entropy.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.alpha: {low: 0.005, high: 0.1, log: true}
  method.sigmoid_temperature: {low: 0.3, high: 3.0, log: true}
  method.cross_entropy_weight: {low: 0.5, high: 4.0, log: true}
