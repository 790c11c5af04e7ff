# snakemake --cores 2 --configfile examples/green_sahara.yaml
studies:
  green_sahara:
    model: examples/green_sahara.py
    method: auto
    parameters:
      feedback: {min: 50, max: 600}
      dry_rain: {min: 0, max: 500}
    hold: {cover: 0.005}
    sweep: {parameter: monsoon, turns: [-400, 300], rate: 0.01}
