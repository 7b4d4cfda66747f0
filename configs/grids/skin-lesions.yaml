# The paper's skin-lesion table: every method from HAM10000 to five other collections.
#   --config skin-lesions --set data.root=FOLDER
# FOLDER holds the downloads as HAM10000, PH2Dataset, MSK, Derm7pt, SONIC and UDA.
seeds: 10
settings:
  eval.repeats: 10
tasks:
  HAM→PH2: ham10000-ph2
  HAM→MSK: ham10000-msk
  HAM→Derm7pt: ham10000-derm7pt
  HAM→SONIC: ham10000-sonic
  HAM→UDA: ham10000-uda
