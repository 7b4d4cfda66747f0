# Set control: trade set size against sets that hold conflicting classes, in training and in the
# score. The task needs data.class_groups or data.conflicts.
objectives: [set_size, conflict_rate]
parameters:
  method.lambda_conflict: {low: 0.03, high: 10.0, log: true}
  method.lambda_c: {low: 0.005, high: 1.0, log: true}
  eval.conflict_penalty: {low: 0.01, high: 10.0, log: true}
