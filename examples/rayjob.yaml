# A search on KubeRay: kubectl apply -f rayjob.yaml. It has not been run.
# IMAGE has this project installed with its `cluster` extra, and `shared` is a ReadWriteMany claim.
# KubeRay 1.6 makes Ray's token from authOptions and rayVersion. Workers embed the images, so the
# head needs no GPU. Start the MLflow server with --allowed-hosts mlflow:5000.
apiVersion: ray.io/v1
kind: RayJob
metadata: {name: cpjdot-search}
spec:
  entrypoint: >-
    cpjdot search --config /shared/task.yaml --trials 100 --out /shared/runs/first
    --autoscale --gpus-per-trial 1 --cpus-per-trial 4 --tracking-uri http://mlflow:5000
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"    # that of IMAGE
    authOptions: {mode: token}
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams: {num-cpus: "0"}
      template:
        spec:
          containers:
            - {name: head, image: IMAGE, volumeMounts: [{name: shared, mountPath: /shared}]}
          volumes: [{name: shared, persistentVolumeClaim: {claimName: shared}}]
    workerGroupSpecs:
      - groupName: gpu
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: IMAGE
                resources: {limits: {cpu: 4, memory: 16Gi, nvidia.com/gpu: 1}}
                volumeMounts: [{name: shared, mountPath: /shared}]
            volumes: [{name: shared, persistentVolumeClaim: {claimName: shared}}]
