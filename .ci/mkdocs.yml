site_name: lpsfrailty
docs_dir: ../docs
site_dir: ../site
theme: readthedocs
nav:
  - Start here:
      - index.md
      - tutorial.md
      - summary.md
      - from-r.md
  - Models:
      - recurrent.md
      - joint.md
      - multistate.md
      - levels.md
      - centres.md
      - relatives.md
      - changing-frailty.md
      - robust.md
  - Data and terms:
      - delayed-entry.md
      - interval-censoring.md
      - smooth-effects.md
      - missing-data.md
      - priors.md
  - Results:
      - checks.md
      - predictions.md
      - paper.md
      - simulation.md
  - Reference:
      - reference.md
      - methods.md
      - inputs.md
      - model-rules.md
      - result-rules.md
  - How it works:
      - method.md
      - intervals.md
      - validation.md
      - performance.md
  - Development:
      - architecture.md
      - testing.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false }
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
