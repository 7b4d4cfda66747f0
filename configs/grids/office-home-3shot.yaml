# The paper's 3-shot Office-Home table: every method on all 12 pairs of domains.
#   --config office-home-3shot --set data.root=OfficeHome
seeds: 10
paper_evaluation: true
settings:
  data.shots: 3
  eval.repeats: 10
  model.affine_bottleneck: true
tasks:
  A→C: {extends: office-home, data.source: Art, data.target: Clipart}
  A→P: {extends: office-home, data.source: Art, data.target: Product}
  A→R: {extends: office-home, data.source: Art, data.target: Real}
  C→A: {extends: office-home, data.source: Clipart, data.target: Art}
  C→P: {extends: office-home, data.source: Clipart, data.target: Product}
  C→R: {extends: office-home, data.source: Clipart, data.target: Real}
  P→A: {extends: office-home, data.source: Product, data.target: Art}
  P→C: {extends: office-home, data.source: Product, data.target: Clipart}
  P→R: {extends: office-home, data.source: Product, data.target: Real}
  R→A: {extends: office-home, data.source: Real, data.target: Art}
  R→C: {extends: office-home, data.source: Real, data.target: Clipart}
  R→P: {extends: office-home, data.source: Real, data.target: Product}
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
