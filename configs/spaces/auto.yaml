# The weights of the closed-form head. The log loss still tells trials apart when sets cannot shrink.
objectives: [log_loss]
parameters:
  method.lambda_a: {low: 0.3, high: 3.0, log: true}
  method.lambda_cls: {low: 0.1, high: 2.0, log: true}
  method.coupling: {low: 0.0, high: 0.9}
  method.smoothing: {low: 0.0, high: 0.6}
  method.source_weight: {low: 10.0, high: 2000.0, log: true}
  method.graph_weight: {low: 10.0, high: 1000.0, log: true}
  method.ridge: {low: 0.01, high: 0.5, log: true}
