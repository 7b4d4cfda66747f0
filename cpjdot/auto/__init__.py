"""`--config auto`: CP-JDOT in closed form, with a head that every label trains and calibrates.

`features` and `adaptation` learn from the source and the pool, and never see a calibrating row.
`model` adds the target's labels.
"""
