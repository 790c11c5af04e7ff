# The seven rules of an iteration. Only those that simulate are submitted to a cluster.
# They have priority, because iterations must run in turn while other jobs can fill the gaps.


rule equilibrate:
    """Settle the model at the proposed parameters, and restore the holds."""
    input:
        unpack(pipeline.inputs("equilibrium")),
    output:
        layout.stage("equilibrium"),
    priority: 1
    threads: 1
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        settings=pipeline.settings("equilibrium"),
    run:
        pipeline.run("equilibrium", wildcards, input, output)


rule run_fixed:
    """Step 1: a noisy run at fixed parameters."""
    input:
        unpack(pipeline.inputs("fixed_run")),
    output:
        pipeline.run_file("fixed_run"),
    priority: 1
    threads: 1
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        settings=pipeline.settings("fixed_run"),
    run:
        pipeline.run("fixed_run", wildcards, input, output)


rule fit_var:
    """Step 2: how fast do the observables recover? Does the last step stand?"""
    input:
        unpack(pipeline.inputs("var_fit")),
    output:
        layout.stage("var_fit"),
    priority: 1
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=pipeline.settings("var_fit"),
    run:
        pipeline.run("var_fit", wildcards, input, output)


rule calibrate_noise:
    """Step 3: how far to vary each parameter."""
    input:
        unpack(pipeline.inputs("noise")),
    output:
        layout.stage("noise"),
    priority: 1
    localrule: not pipeline.noise_calibration_simulates()
    threads: 1
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        settings=pipeline.settings("noise"),
    run:
        pipeline.run("noise", wildcards, input, output)


rule run_varied:
    """Step 4: run with varied parameters."""
    input:
        unpack(pipeline.inputs("varied_run")),
    output:
        pipeline.run_file("varied_run"),
    priority: 1
    threads: 1
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        settings=pipeline.settings("varied_run"),
    run:
        pipeline.run("varied_run", wildcards, input, output)


rule fit_second_order:
    """Step 4: how do stability and the means depend on the parameters?"""
    input:
        unpack(pipeline.inputs("second_order_fit")),
    output:
        layout.stage("second_order_fit"),
    priority: 1
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=pipeline.settings("second_order_fit"),
    run:
        pipeline.run("second_order_fit", wildcards, input, output)


rule update:
    """Step 5: propose the next parameters, or stop."""
    input:
        unpack(pipeline.inputs("update")),
    output:
        layout.stage("update"),
    priority: 1
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=pipeline.settings("update"),
    run:
        pipeline.run("update", wildcards, input, output)


rule pool_fixed:
    """Join the members of a fixed run."""
    input:
        unpack(pipeline.inputs("pool_fixed_run")),
    output:
        pipeline.pooled_file("fixed_run"),
    priority: 1
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=pipeline.settings("pool_fixed_run"),
    run:
        pipeline.run("pool_fixed_run", wildcards, input, output)


rule pool_varied:
    """Join the parts of a varied run."""
    input:
        unpack(pipeline.inputs("pool_varied_run")),
    output:
        pipeline.pooled_file("varied_run"),
    priority: 1
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=pipeline.settings("pool_varied_run"),
    run:
        pipeline.run("pool_varied_run", wildcards, input, output)
