# One site of HAM10000 to another, with the default method. The sites are the values of the
# metadata's dataset column: rosendahl, vidir_modern, vidir_molemax and vienna_dias.
#   --config ham10000-sites --set data.root=HAM10000
data:
  source: vidir_modern
  target: rosendahl
  shots: 10
model:
  backbone: resnet18
