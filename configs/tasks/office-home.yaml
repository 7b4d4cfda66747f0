# Office-Home with the published CP-JDOT settings. The domains are Art, Clipart, Product and Real:
#   --config office-home --set data.root=OfficeHome --source Product --target Real --set data.shots=1
# Add --set data.lists=FOLDER to take the split from the standard SSDA lists.
data:
  source: Art
  target: Clipart
  shots: 3
model:
  backbone: resnet34
  hidden: null
train:
  steps: 10000
  batch_size: 65
  learning_rate: 0.001
  backbone_rate_factor: 1
method:
  name: cpjdot
  lambda_a: 0.01
  lambda_cls: 2
  lambda_c: 0.01
