"""Reading back what a store holds, through MLflow's own client."""


def client_of(uri):
    from mlflow import MlflowClient

    return MlflowClient(uri)


def runs_in(uri, experiment="cpjdot"):
    client = client_of(uri)
    found = client.get_experiment_by_name(experiment)
    runs = client.search_runs([found.experiment_id]) if found else []
    by_name = {run.info.run_name: run for run in runs}
    assert len(by_name) == len(runs), "a run was created twice"
    return by_name


def statuses(uri):
    return {name: run.info.status for name, run in runs_in(uri).items()}


def curve(uri, run, metric):
    points = client_of(uri).get_metric_history(run.info.run_id, metric)
    return sorted((point.step, point.value) for point in points)
