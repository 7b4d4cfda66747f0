# The budget grid with 30 labels a class. The intents have too few rows for that.
#   --config budget-30 --set data.root=FOLDER
seeds: 20
settings:
  eval.extra_alphas: [0.05]
methods: [peer, auto]
tasks:
  MNIST→digits: {extends: auto, data: {source: mnist, target: digits, labels: 300}}
  digits→MNIST: {extends: auto, data: {source: digits, target: mnist, labels: 300}}
  webcam→amazon:
    extends: auto
    data: {source: office31_webcam.parquet, target: office31_amazon.parquet, labels: 930}
  webcam→amazon (DINOv2):
    extends: auto
    data:
      source: dinov2_small/office31_webcam.parquet
      target: dinov2_small/office31_amazon.parquet
      labels: 930
  vidir→rosendahl:
    extends: auto
    data: {source: ham_vidir_modern.parquet, target: ham_rosendahl.parquet, labels: 210}
  rosendahl→vidir:
    extends: auto
    data: {source: ham_rosendahl.parquet, target: ham_vidir_modern.parquet, labels: 210}
  gas sensors:
    extends: auto
    data: {source: gas_early.parquet, target: gas_late.parquet, labels: 180}
