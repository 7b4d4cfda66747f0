# S+T has no loss weights, so its head and its regularisation vary.
parameters:
  train.learning_rate: {low: 0.003, high: 0.05, log: true}
  train.weight_decay: {low: 0.0001, high: 0.01, log: true}
  method.head: {choices: [cosine, linear]}
