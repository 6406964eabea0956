# A Databricks bundle. docs/deployment.md says how to deploy it, and how far it has been tested.
bundle:
  name: markuplake

variables:
  catalog:
    description: The Unity Catalog catalog
    default: main
  schema:
    description: The schema that holds the lake's tables and the volume
    default: markups
  volume:
    description: The volume that holds config.yaml and the input files, and gets the report
    default: files
  notify:
    description: The address that is told of a failure
    default: ${workspace.current_user.userName}
  node_type:
    description: The machine type of a classic cluster. This one is AWS's
    default: r6id.2xlarge
  workers:
    description: The workers of a classic cluster
    default: 4

artifacts:
  markuplake:
    type: whl
    path: .
    # An old wheel in dist would be deployed too, and old modules in build/lib would enter the new one.
    build: >-
      python3 -c "import shutil; [shutil.rmtree(old, True) for old in ('dist', '../build/lib')]"
      && python3 -m pip wheel --no-deps --wheel-dir dist ..
    # Serverless would go on using an earlier wheel of the same version.
    dynamic_version: true

resources:
  jobs:
    markuplake:
      name: markuplake
      max_concurrent_runs: 1
      queue:
        enabled: true
      schedule:
        quartz_cron_expression: 0 0 2 ? * MON
        timezone_id: UTC
        pause_status: UNPAUSED
      email_notifications:
        on_failure:
          - ${var.notify}
      parameters:
        - name: config
          default: /Volumes/${var.catalog}/${var.schema}/${var.volume}/config.yaml
        - name: lake
          default: "{schema: '`${var.catalog}`.`${var.schema}`'}"
        - name: report_folder
          default: /Volumes/${var.catalog}/${var.schema}/${var.volume}/report
        - name: min_firms
          default: "5"
      tasks:
        - task_key: ingest
          max_retries: 2
          min_retry_interval_millis: 60000
          python_wheel_task:
            package_name: markuplake
            entry_point: markuplake
            parameters: [run, "{{job.parameters.config}}", --lake, "{{job.parameters.lake}}",
                         --task, --job, ingest]
        - task_key: pricing_to_market
          depends_on:
            - task_key: ingest
          max_retries: 2
          min_retry_interval_millis: 60000
          python_wheel_task:
            package_name: markuplake
            entry_point: markuplake
            parameters: [run, "{{job.parameters.config}}", --lake, "{{job.parameters.lake}}",
                         --task, --job, pricing_to_market]
        - task_key: nested_ces
          depends_on:
            - task_key: ingest
          max_retries: 2
          min_retry_interval_millis: 60000
          python_wheel_task:
            package_name: markuplake
            entry_point: markuplake
            parameters: [run, "{{job.parameters.config}}", --lake, "{{job.parameters.lake}}",
                         --task, --job, nested_ces]
        - task_key: network
          depends_on:
            - task_key: ingest
          max_retries: 2
          min_retry_interval_millis: 60000
          python_wheel_task:
            package_name: markuplake
            entry_point: markuplake
            parameters: [run, "{{job.parameters.config}}", --lake, "{{job.parameters.lake}}",
                         --task, --job, network]
        - task_key: production
          depends_on:
            - task_key: ingest
          max_retries: 2
          min_retry_interval_millis: 60000
          python_wheel_task:
            package_name: markuplake
            entry_point: markuplake
            parameters: [run, "{{job.parameters.config}}", --lake, "{{job.parameters.lake}}",
                         --task, --job, production]
        - task_key: bundling
          depends_on:
            - task_key: ingest
          max_retries: 2
          min_retry_interval_millis: 60000
          python_wheel_task:
            package_name: markuplake
            entry_point: markuplake
            parameters: [run, "{{job.parameters.config}}", --lake, "{{job.parameters.lake}}",
                         --task, --job, bundling]
        # network and bundling read production's markups, so they run again here if those have changed.
        - task_key: compare
          depends_on:
            - task_key: pricing_to_market
            - task_key: nested_ces
            - task_key: network
            - task_key: production
            - task_key: bundling
          max_retries: 2
          min_retry_interval_millis: 60000
          python_wheel_task:
            package_name: markuplake
            entry_point: markuplake
            parameters: [run, "{{job.parameters.config}}", --lake, "{{job.parameters.lake}}",
                         --task, --job, network, --job, bundling, --job, compare,
                         --job, regressions]
        - task_key: report
          depends_on:
            - task_key: compare
          max_retries: 2
          min_retry_interval_millis: 60000
          python_wheel_task:
            package_name: markuplake
            entry_point: markuplake
            parameters: [report, --lake, "{{job.parameters.lake}}",
                         --out, "{{job.parameters.report_folder}}",
                         --min-firms, "{{job.parameters.min_firms}}"]

targets:
  serverless:
    default: true
    resources:
      jobs:
        markuplake:
          environments:
            - environment_key: markuplake
              spec:
                environment_version: "4"
                dependencies: [./dist/*.whl]
          tasks:
            - {task_key: ingest, environment_key: markuplake}
            - {task_key: pricing_to_market, environment_key: markuplake}
            - {task_key: nested_ces, environment_key: markuplake}
            - {task_key: network, environment_key: markuplake}
            - {task_key: production, environment_key: markuplake}
            - {task_key: bundling, environment_key: markuplake}
            - {task_key: compare, environment_key: markuplake}
            - {task_key: report, environment_key: markuplake}

  classic:
    resources:
      jobs:
        markuplake:
          job_clusters:
            - job_cluster_key: shared
              new_cluster:
                spark_version: 17.3.x-scala2.13
                node_type_id: ${var.node_type}
                num_workers: ${var.workers}
                data_security_mode: SINGLE_USER
          tasks:
            - {task_key: ingest, job_cluster_key: shared, libraries: [{whl: ./dist/*.whl}]}
            - {task_key: pricing_to_market, job_cluster_key: shared, libraries: [{whl: ./dist/*.whl}]}
            - {task_key: nested_ces, job_cluster_key: shared, libraries: [{whl: ./dist/*.whl}]}
            - {task_key: network, job_cluster_key: shared, libraries: [{whl: ./dist/*.whl}]}
            - {task_key: production, job_cluster_key: shared, libraries: [{whl: ./dist/*.whl}]}
            - {task_key: bundling, job_cluster_key: shared, libraries: [{whl: ./dist/*.whl}]}
            - {task_key: compare, job_cluster_key: shared, libraries: [{whl: ./dist/*.whl}]}
            - {task_key: report, job_cluster_key: shared, libraries: [{whl: ./dist/*.whl}]}
