site_name: cbfjax
site_description: A differentiable safety filter for second-order systems, in JAX
use_directory_urls: false  # so that the built site also opens from disk
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - stopping.md
  - Recipes:
      - recipes/geofence.md
      - recipes/arm.md
      - recipes/manipulation.md
      - recipes/mobile.md
      - recipes/ros.md
      - recipes/fleet.md
      - recipes/cruise.md
      - recipes/ode.md
      - recipes/policy.md
  - Topics:
      - guarantees.md
      - lag.md
      - regions.md
      - robots.md
      - tool.md
      - wheels.md
      - setpoints.md
      - chunks.md
      - contact.md
      - lerobot.md
      - sensors.md
      - state.md
      - backups.md
      - aircraft.md
      - swerving.md
      - evaluation.md
      - safety-case.md
      - risk.md
      - learning.md
      - speed.md
      - gpu.md
      - export.md
      - ros.md
      - scenarios.md
  - Reference:
      - glossary.md
      - api.md
      - troubleshooting.md
      - refusals.md
      - formats.md
      - benchmarks.md
      - hunt.md
      - architecture.md
      - extending.md
      - upgrading.md
      - from-cbfpy.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
