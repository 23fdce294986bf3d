site_name: pcrobust
site_description: Robust control with a proof about the loop that is deployed
theme: readthedocs
exclude_docs: plugin-template/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Guide:
      - tutorial.md
      - your-plant.md
      - transfer.md
      - specification.md
      - sensors.md
      - margins.md
      - schedules.md
      - gallery.md
      - lmi.md
  - Look-up:
      - certificates.md
      - glossary.md
      - reference.md
      - command.md
      - files.md
      - limits.md
      - benchmarks.md
  - Inside:
      - mathematics.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
