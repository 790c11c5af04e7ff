# The workflow of tipcal. A study is one calibration, and each rule performs one stage of it.
# `pipeline` gives the rules their inputs and settings, and runs their jobs.
# `layout` gives the patterns of their output files.

from tipcal.workflow import start

# This checks Snakemake's version, and reads config.yaml unless --configfile or a `module`
# statement gives other studies.
pipeline = start(workflow, config)
layout = pipeline.layout

# A job that runs the model gets the resources that the config asks for. Other jobs need little.
MODEL_RESOURCES = pipeline.resources()
LIGHT_RESOURCES = {"mem_mb": 1000, "runtime": 10}


rule all:
    default_target: True
    input:
        pipeline.targets(),
    localrule: True


include: "workflow/rules/iteration.smk"
include: "workflow/rules/study.smk"
include: "workflow/rules/cost.smk"
