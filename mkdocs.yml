site_name: pci-jax
site_description: A differentiable likelihood for LISA's raw laser links
use_directory_urls: false  # so that site/index.html also opens from disk
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /repository/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # which would come from another host
  navigation_depth: 2
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_section_style: list
            heading_level: 2
            line_length: 90
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - primer.md
      - tutorial.md
  - Guides:
      - ranging.md
      - one-binary.md
      - binaries.md
      - known-binaries.md
      - mergers.md
      - noise.md
      - everything.md
      - level-1.md
      - simulation.md
      - troubleshooting.md
  - Your own code:
      - likelihood.md
      - extending.md
      - blocks.md
      - embedding.md
      - devices.md
  - How it works:
      - method.md
      - flight-data.md
      - glitches.md
      - missing-links.md
      - one-merger.md
  - Reference:
      - command-line.md
      - input-formats.md
      - conventions.md
      - glossary.md
      - api.md
      - reference/data.md
      - reference/fits.md
      - reference/sources.md
      - reference/parts.md
      - reference/posteriors.md
      - reference/algebra.md
      - reference/simulation.md
  - Evidence:
      - accuracy.md
      - validation.md
      - performance.md
      - paper.md
  - Project:
      - architecture.md
      - changelog.md
