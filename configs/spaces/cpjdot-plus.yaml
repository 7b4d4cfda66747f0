# The learning rate, and the weights of the teacher, the size term and the geometry.
parameters:
  train.learning_rate: {low: 0.003, high: 0.03, log: true}
  method.lambda_teacher: {low: 0.4, high: 3.0, log: true}
  method.lambda_c: {low: 0.02, high: 0.5, log: true}
  method.lambda_a: {low: 0.02, high: 0.3, log: true}
recipes:
  pool:
    train.learning_rate: {low: 0.003, high: 0.03, log: true}
    method.lambda_teacher: {low: 0.5, high: 5.0, log: true}
    method.lambda_c: {low: 0.05, high: 1.0, log: true}
    method.lambda_a: {low: 0.5, high: 2.5, log: true}
