# cpjdot-plus without each of its ingredients, on the tasks of the five-tasks grid.
#   --config ablation-pool --set data.root=FOLDER
tasks: five-tasks
settings:
  eval.extra_alphas: [0.05]
seeds: 5
methods: [cpjdot-plus]
reference: cpjdot-plus
variants:
  no coupling: {method.name: cpjdot-plus, method.lambda_teacher: 0, method.lambda_c: 0}
  # These two keep λ_a + λ_cls, which sets how sharp the coupling is.
  no walk: {method.name: cpjdot-plus, method.lambda_a: 0, method.lambda_cls: 1.5}
  walk alone: {method.name: cpjdot-plus, method.lambda_a: 1.5, method.lambda_cls: 0}
  no class marginal: {method.name: cpjdot-plus, method.balancing: 0}
  no size term: {method.name: cpjdot-plus, method.lambda_c: 0}
  no safeguard: {method.name: cpjdot-plus, method.least_trust: 1}
  no ridge: {method.name: cpjdot-plus, method.ridge: 0}
  minibatch recipe: {method.name: cpjdot-plus, method.recipe: minibatch}
