# Snakemake applies this profile by itself.

# Run jobs inside Snakemake's process. Restarting it for each would cost 3 s a job.
force-use-threads: true
# The default scheduler starts an external solver for each choice of jobs.
scheduler: greedy
# One study's error should not stop the others.
keep-going: true
# Redo what a killed run left unfinished.
rerun-incomplete: true
