site_name: torchfleet
strict: true
use_directory_urls: false
hooks: [docs/_site.py]
exclude_docs: |
  _site.py
  __pycache__/
watch: [README.md, torchfleet]

theme:
  name: readthedocs
  highlightjs: false # it would need the network
extra_css: [_site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            # Shapes stand in for types, and one entry may describe several arguments.
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
              returns_multiple_items: false
              returns_named_value: false
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - Control: [controller.md, safety.md, declarations.md, planning.md]
  - Identification: [logs.md, log-formats.md, fit.md, learning.md]
  - Simulation: [plants.md, hardware.md, fleet-files.md, scaling.md, examples.md]
  - Results: [figures.md, bench.md, paper.md, claims.md]
  - Reference:
      - interface.md
      - reference/torchfleet.md
      - reference/torchfleet.features.md
      - reference/torchfleet.fleets.md
      - reference/torchfleet.control.md
      - reference/torchfleet.studies.md
      - reference/results.md
      - architecture.md
