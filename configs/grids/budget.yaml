# What a budget of labels buys: auto against its peer, with 10 labels a class (at least 100, and at
# most 35% of the target).
#   --config budget --set data.root=FOLDER
# FOLDER holds the feature tables named below; docs/results.md says how they were made.
seeds: 20
settings:
  eval.extra_alphas: [0.05]
methods: [peer, auto]
tasks:
  MNIST→digits: {extends: auto, data: {source: mnist, target: digits, labels: 100}}
  digits→MNIST: {extends: auto, data: {source: digits, target: mnist, labels: 100}}
  webcam→amazon:
    extends: auto
    data: {source: office31_webcam.parquet, target: office31_amazon.parquet, labels: 310}
  webcam→amazon (DINOv2):
    extends: auto
    data:
      source: dinov2_small/office31_webcam.parquet
      target: dinov2_small/office31_amazon.parquet
      labels: 310
  vidir→rosendahl:
    extends: auto
    data: {source: ham_vidir_modern.parquet, target: ham_rosendahl.parquet, labels: 100}
  rosendahl→vidir:
    extends: auto
    data: {source: ham_rosendahl.parquet, target: ham_vidir_modern.parquet, labels: 100}
  gas sensors:
    extends: auto
    data: {source: gas_early.parquet, target: gas_late.parquet, labels: 100}
  intents:
    extends: auto
    data: {source: intents_authors.parquet, target: intents_users.parquet, labels: 160}
