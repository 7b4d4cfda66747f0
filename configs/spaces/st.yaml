# S+T has no settings of its own, so its capacity and regularisation vary.
parameters:
  train.learning_rate: {low: 0.003, high: 0.1, log: true}
  train.weight_decay: {low: 0.0001, high: 0.03, log: true}
  model.hidden: {choices: [64, 128, 256]}
