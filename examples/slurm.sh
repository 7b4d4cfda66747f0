#!/bin/bash
#SBATCH --nodes=4 --ntasks-per-node=1 --cpus-per-task=8 --gpus-per-node=2 --time=4:00:00
# A search on several Slurm nodes with a shared home: sbatch slurm.sh. It has not been run.
# --autoscale lets it use nodes that join a moment late. The budget leaves an hour for retraining;
# if Slurm ends the job anyway, submit it again.
head=$(hostname)
resources="--num-cpus=8 --num-gpus=2"
ray start --head --port=6379 $resources
srun --nodes=3 --ntasks=3 --exclude="$head" ray start --address="$head:6379" $resources --block &
cpjdot search --address "$head:6379" --autoscale --max-concurrent 8 --cpus-per-trial 4 \
  --config task.yaml --trials 200 --time-budget 3h --out "$HOME/runs/first" \
  --tracking-uri http://mlflow:5000
