site_name: jaxuq
site_description: Differentiable uncertainty quantification on JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - coming-from.md
  - Guide:
      - inputs.md
      - models.md
      - simulators.md
      - surrogates.md
      - pce.md
      - kriging.md
      - propagation.md
      - sensitivity.md
      - reliability.md
      - design.md
      - calibration.md
      - enrichment.md
      - p-boxes.md
      - dynamics.md
      - studies.md
      - command-line.md
      - files.md
      - jax.md
      - functional.md
      - extending.md
      - limits.md
  - Evidence:
      - validation.md
      - performance.md
  - reference.md
  - development.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
