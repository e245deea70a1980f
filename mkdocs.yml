site_name: carrierzoo
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open from disk
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]

markdown_extensions:
  - attr_list
  - mkdocs-click
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start here:
      - Overview: index.md
      - first-link.md
      - numpyro.md
      - methods.md
  - How do I…:
      - declare my impairments: building-blocks.md
      - model a MIMO link: mimo.md
      - model an oversampled link: oversampled.md
      - model CPM, a quantiser or two polarisations: recipes.md
      - get symbols and LLRs: receivers.md
      - decode a coded link: coding.md
      - get an exact posterior of a long burst: guided.md
      - plot a posterior, or use ArviZ: diagnostics.md
      - receive OFDM and many antennas: blocks.md
      - learn from many bursts, or a real device: learning.md
      - measure error and information rates: sweeps.md
      - get a verdict on a receiver: comparing.md
      - choose a reference posterior: references.md
      - get an exact answer or a bound: exact-references.md
      - check a model: checking-models.md
      - run a particle filter: filtering.md
      - make it need fewer particles: marginalization.md
      - read a recording: recordings.md
      - decode a satellite pass: captures.md
      - act on a warning: limits.md
      - know what it costs: performance.md
      - add to carrierzoo: architecture.md
  - The models:
      - drifting-carrier: drifting-carrier.md
      - direct-conversion: direct-conversion.md
      - fading-carrier: fading-carrier.md
      - blind-cfo: blind-cfo.md
      - phase-noise: phase-noise.md
      - ofdm: ofdm.md
      - mimo-ofdma: mimo-ofdma.md
  - Reference:
      - reference/commands.md
      - reference/results.md
      - reference/formats.md
      - reference/models.md
      - reference/inference.md
      - reference/receivers.md
      - reference/comparisons.md
      - reference/recordings.md
