# The cost analysis: how the varied run's length grows with the number of parameters.


rule measure_baseline:
    """The variance of A_op for each parameter alone."""
    input:
        unpack(pipeline.inputs("baseline")),
    output:
        layout.cost("baseline.nc"),
    threads: 1
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        settings=pipeline.settings("baseline"),
    run:
        pipeline.run("baseline", wildcards, input, output)


rule measure_subset:
    """The length at which one subset matches its baselines."""
    input:
        unpack(pipeline.inputs("subset")),
    output:
        layout.subset(),
    threads: 1
    resources:
        mem_mb=2000,
        runtime=240,
    params:
        settings=pipeline.settings("subset"),
    run:
        pipeline.run("subset", wildcards, input, output)


rule fit_cost:
    """Gather the subsets, and fit a power law."""
    input:
        unpack(pipeline.inputs("cost")),
    output:
        layout.cost("cost.nc"),
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=pipeline.settings("cost"),
    run:
        pipeline.run("cost", wildcards, input, output)


rule plot_cost:
    """Draw the log-log figure."""
    input:
        unpack(pipeline.inputs("cost_figures")),
    output:
        directory(layout.cost("figures")),
    localrule: True
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=pipeline.settings("cost_figures"),
    run:
        pipeline.run("cost_figures", wildcards, input, output)
