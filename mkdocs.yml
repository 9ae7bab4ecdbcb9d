# `mkdocs serve` shows the manual. `mkdocs build --strict` fails on any warning below.
site_name: irsctl
site_description: Host controller for intelligent reflecting surfaces
use_directory_urls: false # so that the built pages also open straight from the disk

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [content.code.copy, navigation.footer, navigation.sections]

hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/

markdown_extensions:
  - pymdownx.highlight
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
            docstring_style: null # the docstrings are plain Markdown
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Guides:
      - Tutorial: guides/tutorial.md
      - Your own panel: guides/own-panel.md
      - Steering: guides/steering.md
      - Calibrating: guides/calibrating.md
      - Measuring patterns: guides/measuring-patterns.md
      - Finding a receiver: guides/finding.md
      - Notebooks: guides/notebooks.md
      - Sharing a surface: guides/daemon.md
  - Reference:
      - reference/troubleshooting.md
      - reference/glossary.md
      - reference/python.md
      - The bench:
          - reference/setup-file.md
          - reference/surfaces.md
          - reference/links.md
          - reference/own-tile.md
          - reference/open-source-ris.md
          - reference/firmware.md
          - reference/instruments.md
          - reference/captures.md
          - reference/receivers.md
      - Beams:
          - reference/steering.md
          - reference/channels.md
          - reference/shaping.md
          - reference/patterns.md
      - Measurements:
          - reference/sweeps.md
          - reference/logs.md
          - reference/finding.md
          - reference/optimizing.md
      - Calibration:
          - reference/calibration.md
          - reference/calibration-fit.md
          - reference/rooms.md
          - reference/coupling.md
          - reference/turntable.md
          - reference/varactors.md
          - reference/calibration-files.md
      - reference/daemon.md
      - reference/jobs.md
      - reference/matlab.md
      - reference/upgrading.md
  - Inner workings:
      - internals/architecture.md
      - internals/solvers.md
      - internals/estimation.md
      - internals/devices.md
      - internals/captures.md
      - internals/protocol.md
      - internals/readers.md
      - internals/performance.md
      - internals/paper.md
