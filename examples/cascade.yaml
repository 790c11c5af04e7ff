# snakemake --cores 2 --configfile examples/cascade.yaml
studies:
  cascade:
    model: examples/cascade.py
    goal: range
    parameters:
      ice_limit: {min: 1.4, max: 2.4}
      ice_time: {min: 40, max: 120}
    hold: {}
    collapse: {ice: {below: 0}, ocean: {below: 0}, forest: {below: 0}}
    scenarios:
      low:
        forcings:
          warming: {file: examples/cascade_pathways.csv, select: {Scenario: low}}
          hosing: {file: examples/cascade_pathways.csv, select: {Scenario: low}}
      overshoot:
        forcings:
          warming: {file: examples/cascade_pathways.csv, select: {Scenario: overshoot}}
          hosing: {file: examples/cascade_pathways.csv, select: {Scenario: overshoot}}
        stretch: [0.5, 1, 2, 4, 8]
      high:
        forcings:
          warming: {file: examples/cascade_pathways.csv, select: {Scenario: high}}
          hosing: {file: examples/cascade_pathways.csv, select: {Scenario: high}}
        rescue: {over: 100}
