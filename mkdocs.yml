site_name: jaxdet
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false  # so that site/index.html opens from the disk
extra_css: [style.css]
hooks: [docs/hooks/notebooks.py, docs/hooks/anchors.py, docs/hooks/equations.py]
exclude_docs: hooks/
nav:
  - Starting:
      - Getting started: index.md
      - Which function to use: choosing.md
  - Tutorials:
      - Reproduce a plot of the paper: tutorials/paper.ipynb
      - Attack and defend by gradient: tutorials/gradients.ipynb
      - Your own sensors to a guarantee: tutorials/guarantee.ipynb
      - Cooperative spectrum sensing: tutorials/sensing.ipynb
  - Guides:
      - The model: model.md
      - Detectors: detectors.md
      - Attack and design: design.md
      - Gradients: gradients.md
      - Keyed networks: keyed.md
      - Real recordings: recordings.md
      - The command: command.md
      - Long runs and clusters: clusters.md
      - Extending: extending.md
  - Evidence:
      - Known results: known.md
      - Accuracy: accuracy.md
      - Threat model: threats.md
      - The paper: paper.md
      - Performance: performance.md
  - Reference:
      - Scenario files: scenarios.md
      - Formats of recordings: formats.md
      - Glossary: glossary.md
      - Bibliography: bibliography.md
      - API reference: api.md
      - Architecture: architecture.md
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - attr_list
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format {}
plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options: {returns_multiple_items: false}
