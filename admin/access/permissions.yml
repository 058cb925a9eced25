# Every permission and every bundle, declared once. build.rs turns this file into Rust.
#
# A permission is named action_resource, in the singular. `boundaries` lists what a grant of it
# may be limited to: instance, namespace, queue or user. Everyone who is signed in holds an
# `implied` permission.

permissions:
  read_queue:
    description: List and show queues, and follow their events
    boundaries: [instance, namespace, queue]
  update_queue:
    description: Change any attribute of a queue
    boundaries: [instance, namespace, queue]
  pause_queue:
    description: Pause and unpause a queue
    boundaries: [instance, namespace, queue]
  read_class:
    description: List job classes, with their rules and their numbers of jobs
    boundaries: [instance, namespace, queue]
  update_class:
    description: Change a class's limit, rate, route or pause, which hold on every queue
    boundaries: [instance]
  pause_class:
    description: Pause and unpause a class on every queue
    boundaries: [instance]
  create_job:
    description: Enqueue a job
    boundaries: [instance, namespace, queue]
  read_job:
    description: List, search and show jobs, with their arguments and errors
    boundaries: [instance, namespace, queue]
  retry_job:
    description: Put a scheduled, failed or dead job on its queue now
    boundaries: [instance, namespace, queue]
  move_job:
    description: Postpone jobs, or move them to another queue
    boundaries: [instance, namespace, queue]
  delete_job:
    description: Delete jobs, or put them in the dead set
    boundaries: [instance, namespace, queue]
  cancel_job:
    description: End a running job, which may replace its process
    boundaries: [instance, namespace, queue]
  read_worker:
    description: List groups, workers and the processes of all hosts
    boundaries: [instance]
  restart_worker:
    description: Start a rolling restart, or replace a process
    boundaries: [instance]
  scale_worker:
    description: Change a group's number of workers
    boundaries: [instance]
  quiet_worker:
    description: Make the cluster or a process stop fetching jobs
    boundaries: [instance]
  stop_worker:
    description: Stop the cluster or a process
    boundaries: [instance]
  read_token:
    description: List tokens
    boundaries: [instance, user]
  create_token:
    description: Create a token that can do no more than its creator
    boundaries: [instance, user]
  revoke_token:
    description: Revoke a token
    boundaries: [instance, user]
  read_setting:
    description: Show the settings of sign-in and authorization, and the people who are listed
    boundaries: [instance]
  read_user:
    description: Show one's own name and permissions, and follow or stop one's own bulk actions
    boundaries: [user]
    implied: true
  read_schema:
    description: Read the OpenAPI description
    boundaries: [instance]
    implied: true

bundles:
  observer:
    description: Watch queues and workers, without seeing any job
    boundaries: [instance]
    permissions: [read_queue, read_worker]
  queue_reader:
    description: Read queues and their jobs
    boundaries: [instance, namespace, queue]
    permissions: [read_queue, read_class, read_job]
  queue_operator:
    description: Do everything with queues and their jobs
    boundaries: [instance, namespace, queue]
    permissions: [read_queue, update_queue, pause_queue, read_class, create_job, read_job, retry_job, move_job, delete_job, cancel_job]
  class_operator:
    description: Do everything with the rules of job classes
    boundaries: [instance]
    permissions: [read_class, update_class, pause_class]
  worker_operator:
    description: Do everything with workers
    boundaries: [instance]
    permissions: [read_worker, restart_worker, scale_worker, quiet_worker, stop_worker]
  token_keeper:
    description: List, create and revoke tokens
    boundaries: [instance, user]
    permissions: [read_token, create_token, revoke_token]
