# For your own data: every target label both trains and calibrates.
#   --config auto --source SOURCE --target TARGET
method:
  name: auto
model:  # for images
  backbone: facebook/dinov2-small
  frozen: true
  layers: 6
eval:
  score: hps
  randomized: false
  never_empty: true
