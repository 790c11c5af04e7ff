# What comes before and after a study's iterations.


rule scatter:
    """Send a further start to its point of the Latin hypercube."""
    input:
        unpack(pipeline.inputs("scatter")),
    output:
        layout.scatter(),
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=pipeline.settings("scatter"),
    run:
        pipeline.run("scatter", wildcards, input, output)


rule check:
    """Measure the starting and the calibrated model with fresh noise."""
    input:
        unpack(pipeline.inputs("check")),
    output:
        layout.study("check.nc"),
    threads: 1
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        settings=pipeline.settings("check"),
    run:
        pipeline.run("check", wildcards, input, output)


rule gather_history:
    """Tabulate the iterations."""
    input:
        unpack(pipeline.inputs("history")),
    output:
        layout.study("history.nc"),
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=pipeline.settings("history"),
    run:
        pipeline.run("history", wildcards, input, output)


rule sweep:
    """Ramp one parameter, before and after."""
    input:
        unpack(pipeline.inputs("sweep")),
    output:
        layout.study("sweep.nc"),
    threads: 1
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        settings=pipeline.settings("sweep"),
    run:
        pipeline.run("sweep", wildcards, input, output)


rule summarise:
    """Write the calibrated parameters and the verdict."""
    input:
        unpack(pipeline.inputs("summary")),
    output:
        layout.study("calibrated.yaml"),
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=pipeline.settings("summary"),
    run:
        pipeline.run("summary", wildcards, input, output)


rule plot_study:
    """Draw a study's figures."""
    input:
        unpack(pipeline.inputs("figures")),
    output:
        directory(layout.study("figures")),
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=pipeline.settings("figures"),
    run:
        pipeline.run("figures", wildcards, input, output)


rule write_report:
    """One page for all studies."""
    input:
        unpack(pipeline.inputs("report")),
    output:
        layout.report(),
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=pipeline.settings("report"),
    run:
        pipeline.run("report", wildcards, input, output)
