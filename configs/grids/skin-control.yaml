# Set control on the best skin model of paper-trial and paper-trial-frozen, by validation set size.
#   --config skin-control --set data.root=FOLDER
# FOLDER holds the tables in dinov2_small/.
seeds: 3
paper_evaluation: true
tasks:
  vidir→rosendahl:
    data:
      source: dinov2_small/ham_vidir_modern.parquet
      target: dinov2_small/ham_rosendahl.parquet
      shots: 10
    method: {name: cpjdot, lambda_a: 1, lambda_cls: 1, lambda_shots: 1}
variants:
  no control: {method.name: cpjdot}
  loss 1: {method.name: cpjdot, method.lambda_conflict: 1}
  loss 10: {method.name: cpjdot, method.lambda_conflict: 10}
  loss 100: {method.name: cpjdot, method.lambda_conflict: 100}  # the coupling's mass is about 1%
  loss 1000: {method.name: cpjdot, method.lambda_conflict: 1000}
  penalty 0.1: {method.name: cpjdot, eval.conflict_penalty: 0.1}
  penalty 1: {method.name: cpjdot, eval.conflict_penalty: 1}
