# What each use of the pool is worth to auto.
#   --config budget-ablation --set data.root=FOLDER
tasks: budget
seeds: 10
reference: auto
methods: [auto]
variants:
  no coupling: {method: {name: auto, coupling: 0}}
  no smoothing: {method: {name: auto, smoothing: 0}}
  no graph penalty: {method: {name: auto, graph_weight: 0}}
  none of the three: {method: {name: auto, coupling: 0, smoothing: 0, graph_weight: 0}}
