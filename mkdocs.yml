site_name: torch_conrap
strict: true
theme: readthedocs
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - guide.md
  - attention.md
  - limits.md
  - time.md
  - transport.md
  - whole-numbers.md
  - terms-and-methods.md
  - distributed.md
  - devices.md
  - migrating.md
  - reference.md
  - signatures.md
  - mathematics.md
  - performance.md
  - architecture.md
  - CHANGELOG.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            line_length: 100
