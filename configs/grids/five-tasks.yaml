# Every method on five real tasks that a CPU can train: digits, and features of photographs.
#   --config five-tasks --set data.root=FOLDER
# FOLDER holds the four feature tables named below, as pipelines.embed writes them.
seeds: 5
settings:
  eval.extra_alphas: [0.05]
tasks:
  MNIST→digits: mnist-digits
  digits→MNIST: digits-mnist
  webcam→amazon:
    data: {source: office31_webcam.parquet, target: office31_amazon.parquet, shots: 3}
  amazon→webcam:
    data: {source: office31_amazon.parquet, target: office31_webcam.parquet, shots: 3}
  vidir→rosendahl:
    data: {source: ham_vidir_modern.parquet, target: ham_rosendahl.parquet, shots: 10}
    method: {name: cpjdot, lambda_a: 1, lambda_cls: 1}  # as published for skin lesions
