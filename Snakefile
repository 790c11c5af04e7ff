from snakemake.utils import min_version

from tipcal.workflow import start

min_version("9.27")

# Reads config.yaml, unless --configfile or a `module` statement gives other studies.
pipeline = start(workflow, config)
layout = pipeline.layout
SIMULATING = pipeline.resources()
LIGHT = {"mem_mb": 1000, "runtime": 10}


rule all:
    default_target: True
    input:
        pipeline.targets(),
    localrule: True


include: "workflow/rules/iteration.smk"
include: "workflow/rules/study.smk"
include: "workflow/rules/cost.smk"
