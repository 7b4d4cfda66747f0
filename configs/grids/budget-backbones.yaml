# The budget protocol on the features of three frozen backbones.
#   --config budget-backbones --set data.root=FOLDER
# FOLDER holds EfficientNet-Lite0's tables, and those of the others in resnet18/ and dinov2_small/.
seeds: 10
methods: [peer, auto]
tasks:
  webcam→amazon (ResNet-18):
    extends: auto
    data:
      source: resnet18/office31_webcam.parquet
      target: resnet18/office31_amazon.parquet
      labels: 310
  webcam→amazon (EfficientNet-Lite0):
    extends: auto
    data:
      source: office31_webcam.parquet
      target: office31_amazon.parquet
      labels: 310
  webcam→amazon (DINOv2-small):
    extends: auto
    data:
      source: dinov2_small/office31_webcam.parquet
      target: dinov2_small/office31_amazon.parquet
      labels: 310
  vidir→rosendahl (ResNet-18):
    extends: auto
    data:
      source: resnet18/ham_vidir_modern.parquet
      target: resnet18/ham_rosendahl.parquet
      labels: 100
  vidir→rosendahl (EfficientNet-Lite0):
    extends: auto
    data:
      source: ham_vidir_modern.parquet
      target: ham_rosendahl.parquet
      labels: 100
  vidir→rosendahl (DINOv2-small):
    extends: auto
    data:
      source: dinov2_small/ham_vidir_modern.parquet
      target: dinov2_small/ham_rosendahl.parquet
      labels: 100
