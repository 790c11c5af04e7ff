# The seven stages of one iteration of the search for parameters. "Step 1" to "Step 5" are the
# steps of the method of Pals et al. A hold is a quantity that is kept within a tolerance.
# Only the rules that run the model are submitted to a cluster.
# All have priority, because iterations must run in turn while other jobs can fill the gaps.


rule equilibrate:
    """Settle the model at the proposed parameters, and bring the holds back within tolerance."""
    input:
        pipeline.inputs("equilibrium"),
    output:
        layout.stage("equilibrium"),
    priority: 1
    threads: pipeline.threads()
    resources:
        **MODEL_RESOURCES,
    params:
        settings=pipeline.params("equilibrium"),
    run:
        pipeline.run("equilibrium", wildcards, threads)


rule run_fixed:
    """Step 1: run the model at fixed parameters, to measure its stability."""
    input:
        pipeline.inputs("fixed_run"),
    output:
        layout.run("fixed_run"),
    priority: 1
    threads: pipeline.threads()
    resources:
        **MODEL_RESOURCES,
    params:
        settings=pipeline.params("fixed_run"),
    run:
        pipeline.run("fixed_run", wildcards, threads)


rule fit_var:
    """Step 2: fit a VAR(1) model, and accept or reject the last change of parameters."""
    input:
        pipeline.inputs("var_fit"),
    output:
        layout.stage("var_fit"),
    priority: 1
    localrule: True
    resources:
        **LIGHT_RESOURCES,
    params:
        settings=pipeline.params("var_fit"),
    run:
        pipeline.run("var_fit", wildcards)


rule calibrate_noise:
    """Step 3: choose how far to vary each parameter."""
    input:
        pipeline.inputs("noise"),
    output:
        layout.stage("noise"),
    priority: 1
    localrule: not pipeline.noise_calibration_simulates()
    threads: pipeline.threads()
    resources:
        **MODEL_RESOURCES,
    params:
        settings=pipeline.params("noise"),
    run:
        pipeline.run("noise", wildcards, threads)


rule run_varied:
    """Step 4: run the model with varied parameters."""
    input:
        pipeline.inputs("varied_run"),
    output:
        layout.run("varied_run"),
    priority: 1
    threads: pipeline.threads()
    resources:
        **MODEL_RESOURCES,
    params:
        settings=pipeline.params("varied_run"),
    run:
        pipeline.run("varied_run", wildcards, threads)


rule fit_second_order:
    """Step 4: estimate how stability and the means depend on each parameter."""
    input:
        pipeline.inputs("second_order_fit"),
    output:
        layout.stage("second_order_fit"),
    priority: 1
    localrule: True
    resources:
        **LIGHT_RESOURCES,
    params:
        settings=pipeline.params("second_order_fit"),
    run:
        pipeline.run("second_order_fit", wildcards)


rule update:
    """Step 5: propose the next parameters, or stop."""
    input:
        pipeline.inputs("update"),
    output:
        layout.stage("update"),
    priority: 1
    localrule: True
    resources:
        **LIGHT_RESOURCES,
    params:
        settings=pipeline.params("update"),
    run:
        pipeline.run("update", wildcards)


rule pool_fixed:
    """Join the ensemble members of a run at fixed parameters."""
    input:
        pipeline.inputs("fixed_run"),
    output:
        layout.stage("fixed_run", among=pipeline.studies_with_parts("fixed_run")),
    priority: 1
    localrule: True
    resources:
        **LIGHT_RESOURCES,
    params:
        settings=pipeline.params("fixed_run"),
    run:
        pipeline.run("fixed_run", wildcards)


rule pool_varied:
    """Join the parts of a run with varied parameters."""
    input:
        pipeline.inputs("varied_run"),
    output:
        layout.stage("varied_run", among=pipeline.studies_with_parts("varied_run")),
    priority: 1
    localrule: True
    resources:
        **LIGHT_RESOURCES,
    params:
        settings=pipeline.params("varied_run"),
    run:
        pipeline.run("varied_run", wildcards)


# Where a run is split into parts, its whole file comes from joining them.
ruleorder: pool_fixed > run_fixed
ruleorder: pool_varied > run_varied
