# The default task: MNIST to scikit-learn's digits, both as 8×8 pixels. Nothing to download.
data:
  source: mnist
  target: digits
