# MLflow's tracking server. Reads take their ids in the query, and writes in the body.
format: 1
name: mlflow
base_path: /api/2.0/mlflow

requirements:
  experiments: An experiment can be deleted and restored, and only an active one takes new runs.
  runs: A run can be deleted and restored, and only an active one is written to.
  logged: What is logged to a run can be read back.

resources:
  experiment:
    path: /experiments/get?experiment_id={experiment_id}
    select: experiment
  run:
    path: /runs/get?run_id={run_id}
    select: run

refusal:
  body:
    error_code: INVALID_STATE
    message: ${detail}

machines:
  experiment:
    states:
      active: experiment.lifecycle_stage == "active"
      deleted: experiment.lifecycle_stage == "deleted"
    transitions:
      - name: create_experiment
        trigger: POST /experiments/create
        bind: {experiment_id: response.body.experiment_id}
        to: active
        ensures: experiment.name == request.body.name
        requirement: experiments
        example:
          body: {name: "${fresh}"}
          reply: {experiment_id: "${experiment_id}"}  # as text
      - name: delete_experiment
        trigger: POST /experiments/delete
        bind: {experiment_id: request.body.experiment_id}
        from: active
        to: deleted
        touches: run
        requirement: experiments
      - name: restore_experiment
        trigger: POST /experiments/restore
        bind: {experiment_id: request.body.experiment_id}
        from: deleted
        to: active
        touches: run
        requirement: experiments

  run:
    states:
      active: run.info.lifecycle_stage == "active"
      deleted: run.info.lifecycle_stage == "deleted"
    transitions:
      - name: create_run
        trigger: POST /runs/create
        bind:
          experiment_id: request.body.experiment_id
          run_id: response.body.run.info.run_id
        to: active
        guard: experiment.lifecycle_stage == "active"
        ensures: run.info.experiment_id == experiment_id
        requirement: experiments
        example:
          reply:
            run:
              info: {run_id: "${run_id}", experiment_id: "${experiment_id}", status: RUNNING}
      - name: delete_run
        trigger: POST /runs/delete
        bind: {run_id: request.body.run_id}
        from: any
        to: deleted
        requirement: runs
      - name: restore_run
        trigger: POST /runs/restore
        bind: {run_id: request.body.run_id}
        from: any
        to: active
        requirement: runs

operations:
  - name: update_run
    request: POST /runs/update
    bind: {run_id: request.body.run_id}
    requires: in_state(run.active)
    ensures:
      - run.info.status == default(request.body.status, old(run.info.status))
      - run.info.run_name == default(request.body.run_name, old(run.info.run_name))
    requirement: runs
    example:
      body: {status: FINISHED, run_name: renamed}
  - name: log_param
    request: POST /runs/log-parameter
    bind: {run_id: request.body.run_id}
    requires: in_state(run.active)
    ensures: run.data.params.exists(p, p.key == request.body.key and p.value == request.body.value)
    requirement: logged
  - name: set_tag
    request: POST /runs/set-tag
    bind: {run_id: request.body.run_id}
    requires: in_state(run.active)
    ensures: run.data.tags.exists(t, t.key == request.body.key and t.value == request.body.value)
    requirement: logged
