# ConfTr: the level of its sets, their balance with the cross-entropy, and the head.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.alpha: {low: 0.005, high: 0.1, log: true}
  method.head: {choices: [cosine, linear]}
  method.cross_entropy_weight: {low: 0.5, high: 4.0, log: true}
