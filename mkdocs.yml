site_name: jaxdet
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false  # so that site/index.html opens from the disk
extra_css: [style.css]
hooks: [docs/hooks/notebooks.py, docs/hooks/anchors.py, docs/hooks/equations.py]
exclude_docs: hooks/
nav:
  - Getting started: index.md
  - Tutorials:
      - Reproduce a plot of the paper: tutorials/paper.ipynb
      - Attack and defend by gradient: tutorials/gradients.ipynb
      - Your own sensors to a guarantee: tutorials/guarantee.ipynb
      - Cooperative spectrum sensing: tutorials/sensing.ipynb
  - Known results: known.md
  - The model: model.md
  - Detectors: detectors.md
  - Accuracy: accuracy.md
  - Gradients: gradients.md
  - Attack and design: design.md
  - Threat model: threats.md
  - Keyed networks: keyed.md
  - The command: command.md
  - Scenario files: scenarios.md
  - Real recordings: recordings.md
  - Formats of recordings: formats.md
  - Performance: performance.md
  - Long runs and clusters: clusters.md
  - Extending: extending.md
  - The paper: paper.md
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
