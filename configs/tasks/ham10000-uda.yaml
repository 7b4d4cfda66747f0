# HAM10000 to the ISIC archive's UDA collection, with the published CP-JDOT settings.
extends: ham10000-ph2
data:
  target: UDA
