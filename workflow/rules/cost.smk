# The cost analysis: how the varied run's length grows with the number of parameters.


rule measure_baseline:
    """The variance of A_op for each parameter alone."""
    input:
        pipeline.inputs("baseline"),
    output:
        layout.cost("baseline.nc"),
    threads: pipeline.threads()
    resources:
        **SIMULATING,
    params:
        settings=pipeline.params("baseline"),
    run:
        pipeline.run("baseline", wildcards)


rule measure_subset:
    """The length at which one subset matches its baselines."""
    input:
        pipeline.inputs("subset"),
    output:
        layout.subset(),
    threads: pipeline.threads()
    resources:
        **SIMULATING,
    params:
        settings=pipeline.params("subset"),
    run:
        pipeline.run("subset", wildcards)


rule fit_cost:
    """Gather the subsets, and fit a power law."""
    input:
        pipeline.inputs("cost"),
    output:
        layout.cost("cost.nc"),
    localrule: True
    resources:
        **LIGHT,
    params:
        settings=pipeline.params("cost"),
    run:
        pipeline.run("cost", wildcards)


rule plot_cost:
    """Draw the log-log figure."""
    input:
        pipeline.inputs("cost_figures"),
    output:
        directory(layout.cost("figures")),
    localrule: True
    resources:
        **LIGHT,
    params:
        settings=pipeline.params("cost_figures"),
    run:
        pipeline.run("cost_figures", wildcards)
