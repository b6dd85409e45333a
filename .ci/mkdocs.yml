site_name: lpsfrailty
docs_dir: ../docs
site_dir: ../site
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - from-r.md
  - models.md
  - levels.md
  - centres.md
  - joint.md
  - after-the-fit.md
  - paper.md
  - priors.md
  - simulation.md
  - inputs.md
  - method.md
  - intervals.md
  - validation.md
  - performance.md
  - methods.md
  - reference.md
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
