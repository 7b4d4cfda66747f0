# The learning rate, and the weights of the three terms that CP-JDOT adds to the source loss.
parameters:
  train.learning_rate: {low: 0.003, high: 0.05, log: true}
  method.lambda_a: {low: 0.003, high: 1.0, log: true}
  method.lambda_cls: {low: 0.3, high: 10.0, log: true}
  method.lambda_c: {low: 0.001, high: 0.3, log: true}
