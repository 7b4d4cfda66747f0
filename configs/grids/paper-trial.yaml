# The paper's protocol at a size that a CPU can train: a pretrained ResNet-18, fine-tuned whole.
#   --config paper-trial --set data.root=FOLDER
# FOLDER holds the downloads as ham10000 and office31.
seeds: 3
paper_evaluation: true
settings:
  model:
    backbone: timm/resnet18.a1_in1k
    image_size: 96  # the paper's networks take 224
    affine_bottleneck: true
  train:
    steps: 150  # the paper takes 10,000
    batch_size: 31  # one source image per class of Office-31, as the paper's 65 is for Office-Home
    learning_rate: 0.01  # one rate for all layers as in the paper, whose 0.001 needs its steps
    backbone_rate_factor: 1
    reports: 2
tasks:
  vidir→rosendahl:
    data: {source: ham10000/vidir_modern, target: ham10000/rosendahl, shots: 10}
    method: {name: cpjdot, lambda_a: 1, lambda_cls: 1}  # as published for skin lesions
  webcam→amazon:
    data: {source: office31/webcam, target: office31/amazon, shots: 3}
# JUMBOT is the baseline with the smallest sets on features of photographs.
variants:
  st: {model.hidden: 512}
  jumbot: {model.hidden: 512}
  cpjdot: {model.hidden: null}
  cpjdot with shots: {method.name: cpjdot, method.lambda_shots: 1, model.hidden: null}
  cpjdot-plus: {}
