# The paper's 1-shot Office-Home table: every method on all 12 pairs of domains.
#   --config office-home-1shot --set data.root=OfficeHome
seeds: 10
settings:
  data.shots: 1
  eval.repeats: 10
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
