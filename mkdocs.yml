site_name: lmiobs
site_description: Observers, Kalman filters and moving-horizon estimators, from a model to C
hooks: [scripts/manual_hooks.py]

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  features: [toc.integrate, navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [assets/manual.css]
extra:
  polyfills: [assets/iframe-worker.js]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search: { separator: '[\s\-.,()=]+' }
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 1
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 100
            merge_init_into_class: true
            inherited_members: true
            docstring_section_style: list
            docstring_options: { returns_named_value: false, returns_multiple_items: false }

nav:
  - Home: index.md
  - Tutorials:
      - From equations to C: tutorial-equations.md
      - A first observer: tutorial-observer.md
      - A bounded MHE: tutorial-mhe.md
      - An observer for a car: tutorial-car.md
      - From a healthy log to an alarm: tutorial-diagnosis.md
  - How to:
      - choosing.md
      - recipes.md
      - gallery.md
  - Topics:
      - model.md
      - equations.md
      - observer.md
      - families.md
      - nonlinear-observers.md
      - Filters and smoothers: kalman.md
      - mhe.md
      - robust.md
      - fitting.md
      - Finding faults: diagnosis.md
      - Choosing sensors: sensors.md
      - logs.md
      - files.md
      - c.md
      - command-line.md
  - Reference:
      - All names: reference.md
  - Background:
      - theory.md
      - glossary.md
      - benchmarks.md
      - limits.md
      - architecture.md
      - changelog.md
