# What views and a search are worth, on the draws of the grid `budget`.
#   --config views --set data.root=FOLDER --trials 4
# docs/results.md says what FOLDER holds. --tasks and --methods run a part of the grid.
seeds: 20
reference: single
methods: [peer, auto]
variants:
  trees: {method: {name: peer, classifier: trees}}
  single: {method: {name: auto, recipe: single}}
  searched: {method: {name: auto}}
spaces:
  searched: crm
settings:
  model.image_size: 168
tasks:
  vidir→rosendahl (images):
    extends: auto
    data: {source: ham10000/vidir_modern, target: ham10000/rosendahl, labels: 100}
  rosendahl→vidir (images):
    extends: auto
    data: {source: ham10000/rosendahl, target: ham10000/vidir_modern, labels: 100}
  webcam→amazon (images):
    extends: auto
    data: {source: office31/webcam, target: office31/amazon, labels: 310}
  forest:
    extends: auto
    data: {source: forest_comanche.csv, target: forest_rawah.csv, labels: 100}
  wine:
    extends: auto
    data: {source: wine_white.csv, target: wine_red.csv, labels: 100}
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
