#!/bin/sh
# Tells Snakemake how a PBS job stands. Without it, a job that is killed would be awaited for ever.
report=$(qstat -f -x "$1" 2>/dev/null) || { echo failed; exit 0; }
case $report in
    *"job_state = F"*"Exit_status = 0"*) echo success ;;
    *"job_state = F"*) echo failed ;;
    *) echo running ;;
esac
