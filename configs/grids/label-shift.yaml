# cpjdot-plus with and without its class prior, on two imbalanced targets.
#   --config label-shift --set data.root=FOLDER
seeds: 5
tasks:
  vidir→rosendahl:
    data: {source: ham_vidir_modern.parquet, target: ham_rosendahl.parquet, shots: 10}
  rosendahl→vidir:
    data: {source: ham_rosendahl.parquet, target: ham_vidir_modern.parquet, shots: 10}
methods: [st, cpjdot-plus]
reference: cpjdot-plus
variants:
  no label shift: {method.name: cpjdot-plus, method.label_shift: false}
