# The rules that come before and after the iterations of a study (one calibration).


rule scatter:
    """Choose the initial parameters of a further search, by Latin hypercube sampling."""
    input:
        pipeline.inputs("update"),
    output:
        layout.scatter(),
    localrule: True
    resources:
        **LIGHT_RESOURCES,
    params:
        settings=pipeline.params("update"),
    run:
        pipeline.run("update", wildcards)


ruleorder: scatter > update


rule check:
    """Measure the starting and the calibrated model again, independently of the search."""
    input:
        pipeline.inputs("check"),
    output:
        layout.study("check.nc"),
    threads: pipeline.threads()
    resources:
        **MODEL_RESOURCES,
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
        **LIGHT_RESOURCES,
    params:
        settings=pipeline.params("history"),
    run:
        pipeline.run("history", wildcards)


rule sweep:
    """Ramp one parameter slowly, in the starting and the calibrated model."""
    input:
        pipeline.inputs("sweep"),
    output:
        layout.study("sweep.nc"),
    threads: pipeline.threads()
    resources:
        **MODEL_RESOURCES,
    params:
        settings=pipeline.params("sweep"),
    run:
        pipeline.run("sweep", wildcards, threads)


rule find_threshold:
    """Follow each model's equilibrium along one parameter, to find where it tips."""
    input:
        pipeline.inputs("threshold"),
    output:
        layout.study("threshold.nc"),
    threads: pipeline.threads()
    resources:
        **MODEL_RESOURCES,
    params:
        settings=pipeline.params("threshold"),
    run:
        pipeline.run("threshold", wildcards, threads)


rule run_forced:
    """Run each model under the scenario or a sudden forcing, to find whether and when it collapses."""
    input:
        pipeline.inputs("forced"),
    output:
        layout.study("forced.nc"),
    threads: pipeline.threads()
    resources:
        **MODEL_RESOURCES,
    params:
        settings=pipeline.params("forced"),
    run:
        pipeline.run("forced", wildcards, threads)


rule summarise:
    """Write the calibrated parameters and how the study ended."""
    input:
        pipeline.inputs("summary"),
    output:
        layout.study("calibrated.yaml"),
    localrule: True
    resources:
        **LIGHT_RESOURCES,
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
        **LIGHT_RESOURCES,
    params:
        settings=pipeline.params("figures"),
    run:
        pipeline.run("figures", wildcards)


rule write_report:
    """Write one HTML page on all studies."""
    input:
        pipeline.inputs("report"),
    output:
        layout.report(),
    localrule: True
    resources:
        **LIGHT_RESOURCES,
    params:
        settings=pipeline.params("report"),
    run:
        pipeline.run("report", wildcards)
