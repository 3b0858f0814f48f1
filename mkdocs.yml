site_name: sklearn-pigp
site_description: Bayesian calibration of differential equations, as scikit-learn estimators
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - toc:
      permalink: true
hooks:
  - docs/hooks/formulas.py
exclude_docs: /hooks/
extra_css:
  - assets/manual.css
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            extensions: [docs/hooks/whole_docstrings.py]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            heading_level: 3
            filters: ["!^_"]
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Write equations: how-to/equations.md
      - Arrange your data: how-to/data.md
      - Choose priors and kernels: how-to/priors.md
      - Fit an ODE: how-to/odes.md
      - Fit a PDE: how-to/pdes.md
      - Choose a likelihood: how-to/likelihoods.md
      - Use known signals: how-to/signals.md
      - Fit dosing records: how-to/dosing.md
      - Use events, totals and rest: how-to/events.md
      - Learn an unknown function: how-to/unknown-functions.md
      - Use a noisy driving input: how-to/driving-inputs.md
      - Use laws and conditions: how-to/laws.md
      - Fit a nonlinear equation: how-to/nonlinear.md
      - Fit systems: how-to/systems.md
      - Add a discrepancy or bias: how-to/discrepancy.md
      - Fit many runs or subjects: how-to/groups.md
      - Fit large data: how-to/large-data.md
      - Import SBML and PEtab: how-to/importing.md
      - Calibrate a simulator: how-to/simulator.md
      - Check a fit: how-to/diagnose.md
      - Mend a wrong model: how-to/inspection.md
      - Predict, and ask "what if": how-to/predictions.md
      - Cross-validate: how-to/cross-validation.md
      - Store a model: how-to/storage.md
  - Gallery: gallery.md
  - Reference:
      - API: api.md
      - Limits: limits.md
      - The method: method.md
      - Architecture: architecture.md
  - Evidence:
      - The paper's studies: paper.md
      - Validation: validation.md
      - Performance: performance.md
