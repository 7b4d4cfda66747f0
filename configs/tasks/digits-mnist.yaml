# scikit-learn's digits to MNIST, both as 8×8 pixels. Nothing to download.
data:
  source: digits
  target: mnist
