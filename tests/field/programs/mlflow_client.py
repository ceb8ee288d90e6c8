import contextlib
import itertools
import threading

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag
from mlflow.exceptions import MlflowException
from stories import maybe, new_name, play_on_request, refused, side_by_side, some


def life_cycle(url, blocks):
    client = MlflowClient(url)
    experiment = client.create_experiment(new_name())
    client.set_experiment_tag(experiment, "team", "vision")
    run = client.create_run(experiment).info.run_id
    for step in range(3):
        client.log_param(run, f"rate{step}", 0.1 * step)
        client.set_tag(run, "stage", f"epoch {step}")
        # The contract lists none of these three, and each follows a checked write at once.
        client.log_batch(run, [Metric("loss", 1.0, 0, step)], [Param(f"b{step}", "1")], [RunTag("stage", "batch")])
        client.set_tag(run, "note", "to be deleted")
        client.delete_tag(run, "note")
        client.log_metric(run, "loss", 0.5, step=step)
    client.update_run(run, name="renamed")
    client.set_terminated(run)
    client.delete_run(run)
    client.restore_run(run)
    client.delete_experiment(experiment)
    client.restore_experiment(experiment)
    client.set_tag(run, "stage", "restored")
    data = client.get_run(run).data
    assert data.tags["stage"] == "restored" and data.params.keys() >= {"rate0", "rate1", "rate2"}
    return experiment, run


def legal(url, blocks):
    """The life cycle, and then two calls that the service refuses for reasons of which the contract knows nothing."""
    client, (experiment, run) = MlflowClient(url), life_cycle(url, blocks)
    with refused(MlflowException):
        client.log_param(run, "rate1", "another value")
    with refused(MlflowException):
        client.create_experiment(client.get_experiment(experiment).name)


def illegal(url, blocks):
    client = MlflowClient(url)
    experiment = client.create_experiment(new_name())
    run = client.create_run(experiment).info.run_id
    client.delete_experiment(experiment)
    calls = [
        lambda: client.set_tag(run, "a", "b"),
        lambda: client.log_param(run, "a", "b"),
        lambda: client.set_terminated(run),
        lambda: client.create_run(experiment),
        lambda: client.delete_experiment(experiment),
    ]
    for call in calls:
        with refused(MlflowException) as caught:
            call()
        assert caught.error.error_code == "INVALID_STATE" if blocks else caught.error.error_code != "INTERNAL_ERROR"


def deleted_under_runs(url, blocks):
    client = MlflowClient(url)
    experiment = client.create_experiment(new_name())
    runs = [client.create_run(experiment).info.run_id for _ in range(2)]
    have_begun = threading.Barrier(3, timeout=60)

    def write_until_refused(run):
        client.set_tag(run, "step", 0)
        have_begun.wait()
        with contextlib.suppress(MlflowException):
            for step in itertools.islice(itertools.count(1), 500):
                client.set_tag(run, "step", step)
                client.create_run(experiment)

    def delete():
        have_begun.wait()
        client.delete_experiment(experiment)

    side_by_side(lambda: write_until_refused(runs[0]), lambda: write_until_refused(runs[1]), delete)


def varied(url, blocks):
    """Each kind of call with values of its own, and with reads."""
    client = MlflowClient(url)
    experiment = client.create_experiment(new_name())
    client.get_experiment(experiment)
    run = client.create_run(experiment).info.run_id
    client.log_param(run, new_name(), some(1000))
    client.set_tag(run, new_name(), new_name())
    client.update_run(run, name=new_name())
    client.get_run(run)
    client.set_terminated(run, "FINISHED" if maybe() else "FAILED")
    client.delete_run(run)
    with refused(MlflowException):
        client.set_tag(run, "late", new_name())
    client.restore_run(run)
    client.delete_experiment(experiment)
    client.get_run(run)
    client.restore_experiment(experiment)
    client.get_run(run)


play_on_request({story.__name__: story for story in (life_cycle, legal, illegal, deleted_under_runs, varied)})
