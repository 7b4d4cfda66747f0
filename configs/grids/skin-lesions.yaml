# The paper's skin-lesion table: every method from HAM10000 to five other collections.
#   --config skin-lesions --set data.root=FOLDER
# FOLDER holds the downloads as HAM10000, PH2Dataset, MSK, Derm7pt, SONIC and UDA.
seeds: 10
paper_evaluation: true
settings:
  eval.repeats: 10
  model.affine_bottleneck: true
tasks:
  HAM→PH2: ham10000-ph2
  HAM→MSK: ham10000-msk
  HAM→Derm7pt: ham10000-derm7pt
  HAM→SONIC: ham10000-sonic
  HAM→UDA: ham10000-uda
methods: [source, st, mme, cdac, decota, proml, eftl, idmne, deepjdot, jumbot, conftr, cpjdot,
  cpjdot-plus]
# The tasks hold CP-JDOT's one learning rate and no bottleneck. These methods were published with
# a bottleneck, or with new layers that learn ten times as fast as the backbone.
variants:
  source: &published {model.hidden: 512, train.learning_rate: 0.01, train.backbone_rate_factor: 0.1}
  st: *published
  mme: *published
  cdac: *published
  decota: {model.hidden: 512}
  proml: *published
  eftl: {model.hidden: 256, train.learning_rate: 0.01, train.backbone_rate_factor: 0.1}
  idmne: *published
  jumbot: *published
