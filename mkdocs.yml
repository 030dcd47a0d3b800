site_name: torch_splitting
site_description: Sparse neural networks and linear models, by operator splitting
use_directory_urls: false  # so that the site also opens from a folder
exclude_docs: "*.py*"
extra_css: [style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, navigation.top]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            extensions: [docs/reference/signatures.py]
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Start:
      - Quickstart: index.md
      - installation.md
      - choosing-a-method.md
  - Tutorials:
      - tutorials/sparse-network.md
      - tutorials/pretrained-model.md
      - tutorials/choosing-features.md
  - Guide:
      - Training:
          - algorithms.md
          - operators.md
          - sparse-networks.md
          - sparsity-tools.md
          - tuned-sdr.md
          - monitoring.md
          - training-stack.md
      - Compressing:
          - pruning.md
          - recovery.md
          - channels.md
          - few-bits.md
          - deploying.md
          - sparse-layers.md
          - files.md
      - Linear models and solvers:
          - linear-models.md
          - solvers.md
          - split-feasibility.md
      - Other methods:
          - variance-reduction.md
          - conditional-gradient.md
          - randomized-methods.md
      - Development:
          - architecture.md
  - Examples: examples.md
  - Measurements:
      - benchmarks.md
      - measurements/steps.md
      - measurements/sparse-training.md
      - measurements/one-shot.md
      - measurements/channels.md
      - measurements/few-bits.md
      - measurements/deployment.md
      - measurements/compression.md
      - measurements/linear-models.md
      - measurements/solvers.md
      - measurements/sdr-paper.md
      - measurements/feasibility-paper.md
  - Reference:
      - reference/optim.md
      - reference/prox.md
      - reference/sparsity.md
      - reference/compress.md
      - reference/linear.md
      - reference/solvers.md
      - reference/estimators.md
      - reference/monitor.md
