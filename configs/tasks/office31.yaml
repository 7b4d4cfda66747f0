# Office-31, which the paper does not use, with Office-Home's backbone and the default method.
# The domains are amazon, dslr and webcam:
#   --config office31 --set data.root=office31 --source dslr --target webcam
data:
  source: webcam
  target: amazon
  shots: 3
model:
  backbone: resnet34
