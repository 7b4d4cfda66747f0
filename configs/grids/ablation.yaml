# The minibatch recipe of cpjdot-plus without each ingredient, on the tasks of the five-tasks grid.
#   --config ablation --set data.root=FOLDER
tasks: five-tasks
settings:
  eval.extra_alphas: [0.05]
  method.recipe: minibatch
seeds: 3
methods: [cpjdot-plus]
reference: cpjdot-plus
variants:
  no pool losses:
    method: {name: cpjdot-plus, lambda_a: 0, lambda_cls: 0, lambda_c: 0, lambda_teacher: 0}
  no transport: {method.name: cpjdot-plus, method.lambda_a: 0, method.lambda_cls: 0}
  Euclidean cost: {method.name: cpjdot-plus, method.cost: euclidean}
  no size term: {method.name: cpjdot-plus, method.lambda_c: 0}
  threshold from shots: {method.name: cpjdot-plus, method.threshold: shots}
  no teacher loss: {method.name: cpjdot-plus, method.lambda_teacher: 0}
  no diffusion: {method.name: cpjdot-plus, method.diffusion: 0}
  no sharpening: {method.name: cpjdot-plus, method.sharpening: 1}
  no balancing: {method.name: cpjdot-plus, method.balancing: 0}
  no safeguard: {method.name: cpjdot-plus, method.least_trust: 1}
  full pace: {method.name: cpjdot-plus, method.least_pace: 1}
  weak views: {method.name: cpjdot-plus, method.view: weak}
  no averaging: {method.name: cpjdot-plus, method.average_decay: 0}
  linear head: {method.name: cpjdot-plus, method.head: linear}
