# HAM10000 to PH2 with the published CP-JDOT settings, which the other skin tasks extend:
#   --config ham10000-ph2 --source HAM10000 --target PH2Dataset
# or, if one folder holds both under those names, --set data.root=FOLDER.
data:
  source: HAM10000
  target: PH2Dataset
  shots: 10
model:
  backbone: resnet18
  hidden: null
train:
  steps: 10000  # the paper states neither steps nor batch size here; these are Office-Home's
  batch_size: 65
  learning_rate: 0.001
  backbone_rate_factor: 1
method:
  name: cpjdot
  lambda_a: 1
  lambda_cls: 1
  lambda_c: 0.01
