# HAM10000 to the ISIC archive's SONIC collection, with the published CP-JDOT settings.
extends: ham10000-ph2
data:
  target: SONIC
