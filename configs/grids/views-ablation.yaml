# What transport and the size term are worth to a tuned view. Each variant adds one view to auto's
# own, trained from the same seed.
#   --config views-ablation --set data.root=FOLDER --trials 1
tasks: views
seeds: 10
reference: source only
settings:
  model.image_size: 168
variants:
  source only: {method: {name: auto, transport: false}}
  transport: {method: {name: auto, transport: true}}
  large size term: {method: {name: auto, transport: true, lambda_c: 0.1}}
