# Conformal risk minimisation: the weights of CP-JDOT's loss terms, and the level it trains at.
objectives: [set_size]
parameters:
  method.lambda_a: {low: 0.005, high: 1.0, log: true}
  method.lambda_cls: {low: 0.1, high: 10.0, log: true}
  method.lambda_c: {low: 0.005, high: 1.0, log: true}
  method.alpha: {low: 0.02, high: 0.4, log: true}
recipes:
  pool:
    method.lambda_a: {low: 0.4, high: 3.0, log: true}
    method.lambda_cls: {low: 0.02, high: 1.0, log: true}
    method.lambda_c: {low: 0.03, high: 1.5, log: true}
    method.alpha: {low: 0.005, high: 0.2, log: true}
  views:  # --config auto, where each trial tunes a view
    method.transport: {choices: [false, true]}
    method.lambda_a: {low: 0.3, high: 3.0, log: true}
    method.lambda_cls: {low: 0.02, high: 1.0, log: true}
    method.lambda_c: {low: 0.001, high: 0.1, log: true}
    method.alpha: {low: 0.02, high: 0.3, log: true}
    model.tuned_blocks: {choices: [2, 4]}
    train.learning_rate: {low: 0.0006, high: 0.003, log: true}
