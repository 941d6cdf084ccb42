site_name: panelcount
theme:
  name: readthedocs
  highlightjs: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Which model for which data: index.md
  - Coming from R: from-r.md
  - Tutorials:
      - The bladder trial: tutorial.md
      - Simulated moths: moths.md
      - From a spreadsheet: spreadsheets.md
  - Models:
      - GEE: gee.md
      - Smooth rates and frailties: nhpp.md
      - Exact times and carryover: carryover.md
      - Latent classes: mixture.md
      - Random effects: mixed.md
      - Diaries: diaries.md
  - Curves and tests:
      - Mean cumulative functions: mcf.md
      - Trend: trend.md
      - Is the model adequate?: adequacy.md
  - Reference:
      - Data layout: data.md
      - Formulas: formulas.md
      - Inference: inference.md
      - Results: results.md
      - Simulation and bundled data: simulation.md
      - Large tables and clusters: clusters.md
      - API: api.md
  - Evidence:
      - Validation: validation.md
      - Calibration: calibration.md
      - Speed: speed.md
      - Limits: limits.md
  - Architecture: architecture.md
markdown_extensions:
  - tables
  - pymdownx.arithmatex:
      generic: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            force_inspection: true
            inherited_members: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
exclude_docs: |
  redraw.py
