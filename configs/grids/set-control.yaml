# Set size against conflicting sets: the control loss, and the conflict-aware score.
#   --config set-control --set data.root=FOLDER
# FOLDER holds the feature tables named below, as pipelines.embed writes them.
seeds: 3
tasks:
  vidir→rosendahl:
    data:
      source: ham_vidir_modern.parquet
      target: ham_rosendahl.parquet
      shots: 10
      class_groups: {benign: [bkl, df, nv, vasc], malignant: [akiec, bcc, mel]}
    method: &skin {name: cpjdot, lambda_a: 1, lambda_cls: 1}  # as published for skin lesions
  HAM10000→UDA:
    data:
      source: ham10000.parquet
      target: isic_uda.parquet
      shots: 10
      class_groups: {benign: [bkl, df, nv, vasc], malignant: [akiec, bcc, mel]}
    method: *skin
  webcam→amazon:
    data:
      source: office31_webcam.parquet
      target: office31_amazon.parquet
      shots: 3
      class_groups:
        electronic: [calculator, desktop_computer, headphones, keyboard, laptop_computer,
          mobile_phone, monitor, mouse, phone, printer, projector, speaker]
        other: [back_pack, bike, bike_helmet, bookcase, bottle, desk_chair, desk_lamp,
          file_cabinet, letter_tray, mug, paper_notebook, pen, punchers, ring_binder, ruler,
          scissors, stapler, tape_dispenser, trash_can]
methods: [cpjdot, cpjdot-plus]
reference: cpjdot-plus
variants:
  cpjdot loss 0.3: {method.name: cpjdot, method.lambda_conflict: 0.3}
  cpjdot loss 1: {method.name: cpjdot, method.lambda_conflict: 1}
  plus loss 0.3: {method.name: cpjdot-plus, method.lambda_conflict: 0.3}
  plus loss 1: {method.name: cpjdot-plus, method.lambda_conflict: 1}
  plus loss 5: {method.name: cpjdot-plus, method.lambda_conflict: 5}
  plus penalty 0.1: {method.name: cpjdot-plus, eval.conflict_penalty: 0.1}
  plus penalty 0.3: {method.name: cpjdot-plus, eval.conflict_penalty: 0.3}
  plus penalty 1: {method.name: cpjdot-plus, eval.conflict_penalty: 1}
  plus penalty 5: {method.name: cpjdot-plus, eval.conflict_penalty: 5}
