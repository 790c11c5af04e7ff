# A cost study measures how long a run with varied parameters must be, as their number grows.
# The run is fitted by a model in which A_op holds the effect of each parameter on the observables'
# autoregression matrix. A run is long enough when A_op is as precise as in the baseline runs,
# each of which varies one parameter alone.


rule measure_baseline:
    """Measure the variance of A_op when each parameter is varied alone."""
    input:
        pipeline.inputs("baseline"),
    output:
        layout.cost("baseline.nc"),
    threads: pipeline.threads()
    resources:
        **MODEL_RESOURCES,
    params:
        settings=pipeline.params("baseline"),
    run:
        pipeline.run("baseline", wildcards)


rule measure_subset:
    """Find the run length at which one subset of parameters is as precise as its baselines."""
    input:
        pipeline.inputs("subset"),
    output:
        layout.subset(),
    threads: pipeline.threads()
    resources:
        **MODEL_RESOURCES,
    params:
        settings=pipeline.params("subset"),
    run:
        pipeline.run("subset", wildcards)


rule fit_cost:
    """Fit a power law to the run length against the number of parameters."""
    input:
        pipeline.inputs("cost"),
    output:
        layout.cost("cost.nc"),
    localrule: True
    resources:
        **LIGHT_RESOURCES,
    params:
        settings=pipeline.params("cost"),
    run:
        pipeline.run("cost", wildcards)


rule plot_cost:
    """Draw the run length against the number of parameters."""
    input:
        pipeline.inputs("cost_figures"),
    output:
        directory(layout.cost("figures")),
    localrule: True
    resources:
        **LIGHT_RESOURCES,
    params:
        settings=pipeline.params("cost_figures"),
    run:
        pipeline.run("cost_figures", wildcards)
