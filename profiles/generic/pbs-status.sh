#!/bin/sh
# Tells Snakemake how a PBS job stands. Without it, a job that is killed would be awaited for ever.
# "failed" has the job submitted again, so it is said only of a job that has certainly ended.
command -v qstat >/dev/null || { echo "qstat is not on the PATH" >&2; exit 1; }

report=$(LC_ALL=C qstat -f -x "$1" 2>&1)
case $report in
    *"not configured to maintain job history"*)
        # This server forgets a job as it ends, and its exit status too. Snakemake looks for the
        # output of a job that succeeded, and submits it again if there is none.
        report=$(LC_ALL=C qstat -f "$1" 2>&1)
        forgotten=success ;;
    *) forgotten=failed ;;
esac

field() { printf '%s\n' "$report" | sed -n "s/^[[:space:]]*$1 = \([^[:space:]]*\).*/\1/p"; }
case $(field job_state) in
    F) if [ "$(field Exit_status)" = 0 ]; then echo success; else echo failed; fi ;;
    "")
        case $report in
            *"Unknown Job Id"* | *"Job has finished"*) echo "$forgotten" ;;
            *) echo "$report" >&2; echo running ;;  # The server is down or busy: ask again later.
        esac ;;
    *) echo running ;;
esac
