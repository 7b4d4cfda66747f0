# HAM10000 to the dermoscopic images of Derm7pt, with the published CP-JDOT settings.
extends: ham10000-ph2
data:
  target: Derm7pt
