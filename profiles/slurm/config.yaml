# snakemake --profile profiles/slurm        (see docs/guides/clusters.md)
executor: slurm
jobs: 100
# A job that is cancelled, preempted or out of time is submitted again.
retries: 2
# Seconds for a result to show up on a shared file system.
latency-wait: 60

# Your cluster's names, and the needs of your model:
# default-resources:
#   slurm_account: my_project
#   slurm_partition: short
# set-resources:
#   run_varied: {mem_mb: 8000, runtime: 600}
