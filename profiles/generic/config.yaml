# snakemake --profile profiles/generic        (see docs/guides/clusters.md)
# As written this is for PBS Pro and OpenPBS. For another scheduler, change the three commands.
executor: cluster-generic
# It is given the job's script, and must print the job's id.
cluster-generic-submit-cmd: >-
  qsub -V -N tipcal_{rule} -j oe -o .snakemake/log/
  -l select=1:ncpus={threads}:mem={resources.mem_mb}mb -l walltime=$(( {resources.runtime} * 60 ))
# It is given the id, and must print running, success or failed.
cluster-generic-status-cmd: pbs-status.sh
cluster-generic-cancel-cmd: qdel
jobs: 100
retries: 2
latency-wait: 60
