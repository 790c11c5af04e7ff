# What comes before and after a study's iterations.


rule scatter:
    """Send a further start to its point of the Latin hypercube."""
    input:
        pipeline.inputs("update"),
    output:
        layout.scatter(),
    localrule: True
    resources:
        **LIGHT,
    params:
        settings=pipeline.params("update"),
    run:
        pipeline.run("update", wildcards)


ruleorder: scatter > update


rule check:
    """Measure the starting and the calibrated model with fresh noise."""
    input:
        pipeline.inputs("check"),
    output:
        layout.study("check.nc"),
    threads: pipeline.threads()
    resources:
        **SIMULATING,
    params:
        settings=pipeline.params("check"),
    run:
        pipeline.run("check", wildcards, threads)


rule gather_history:
    """Tabulate the iterations."""
    input:
        pipeline.inputs("history"),
    output:
        layout.study("history.nc"),
    localrule: True
    resources:
        **LIGHT,
    params:
        settings=pipeline.params("history"),
    run:
        pipeline.run("history", wildcards)


rule sweep:
    """Ramp one parameter, before and after."""
    input:
        pipeline.inputs("sweep"),
    output:
        layout.study("sweep.nc"),
    threads: pipeline.threads()
    resources:
        **SIMULATING,
    params:
        settings=pipeline.params("sweep"),
    run:
        pipeline.run("sweep", wildcards, threads)


rule find_threshold:
    """Follow the equilibrium along one parameter, before and after."""
    input:
        pipeline.inputs("threshold"),
    output:
        layout.study("threshold.nc"),
    threads: pipeline.threads()
    resources:
        **SIMULATING,
    params:
        settings=pipeline.params("threshold"),
    run:
        pipeline.run("threshold", wildcards, threads)


rule summarise:
    """Write the calibrated parameters and the verdict."""
    input:
        pipeline.inputs("summary"),
    output:
        layout.study("calibrated.yaml"),
    localrule: True
    resources:
        **LIGHT,
    params:
        settings=pipeline.params("summary"),
    run:
        pipeline.run("summary", wildcards)


rule plot_study:
    """Draw a study's figures."""
    input:
        pipeline.inputs("figures"),
    output:
        directory(layout.study("figures")),
    localrule: True
    resources:
        **LIGHT,
    params:
        settings=pipeline.params("figures"),
    run:
        pipeline.run("figures", wildcards)


rule write_report:
    """One page for all studies."""
    input:
        pipeline.inputs("report"),
    output:
        layout.report(),
    localrule: True
    resources:
        **LIGHT,
    params:
        settings=pipeline.params("report"),
    run:
        pipeline.run("report", wildcards)
