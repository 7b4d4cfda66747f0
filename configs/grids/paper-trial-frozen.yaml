# The tasks, labels and methods of paper-trial, on the features of a frozen DINOv2-small.
#   --config paper-trial-frozen --set data.root=FOLDER
# FOLDER holds the tables in dinov2_small/. With the images' ids, they are split as the images are.
seeds: 3
paper_evaluation: true
tasks:
  vidir→rosendahl:
    data:
      source: dinov2_small/ham_vidir_modern.parquet
      target: dinov2_small/ham_rosendahl.parquet
      shots: 10
    method: {name: cpjdot, lambda_a: 1, lambda_cls: 1}  # as published for skin lesions
  webcam→amazon:
    data:
      source: dinov2_small/office31_webcam.parquet
      target: dinov2_small/office31_amazon.parquet
      shots: 3
variants:
  st: {}
  jumbot: {}
  cpjdot: {}
  cpjdot with shots: {method.name: cpjdot, method.lambda_shots: 1}
  cpjdot-plus: {}
