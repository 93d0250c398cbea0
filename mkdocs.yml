site_name: jadmm
site_description: Accelerated stochastic ADMM in JAX, for structured sparsity on large data
site_dir: build/site
use_directory_urls: false  # so that the site also opens from disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  rules.py
  __pycache__/
not_in_nav: examples/*.md
extra_css: [style.css]
watch: [jadmm, examples, README.md]

theme:
  name: material
  font: false  # a page loads nothing from another host
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette: {primary: blue grey, accent: deep orange}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - admonition
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/hooks.py:Reference"]
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: public
            group_by_category: false
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_toc_entry: false
            show_labels: false
            show_source: false
            show_symbol_type_heading: true

nav:
  - Tutorial:
      - index.md
      - tutorial.md
      - gallery.md
  - How-to:
      - how-to/choose-a-model.md
      - how-to/choose-a-strength.md
      - how-to/compile-less.md
      - how-to/fuse-levels.md
      - survival.md
      - how-to/use-as-a-layer.md
      - how-to/own-file.md
      - how-to/large-files.md
      - devices.md
      - extending/parts.md
      - extending/method.md
  - Explanation:
      - converged.md
      - derivatives.md
      - performance.md
      - which-method.md
      - polishing.md
      - certificate.md
      - paper.md
  - Inside the solver:
      - notation.md
      - prox-newton.md
      - preconditioned-asvrg.md
      - wrappers.md
      - hessians.md
      - batches.md
      - architecture.md
  - Reference:
      - problems.md
      - losses.md
      - sweeps.md
      - estimators.md
      - methods.md
      - translation.md
  - API:
      - api.md
      - reference/jadmm.md
      - reference/losses.md
      - reference/penalties.md
      - reference/operators.md
      - reference/methods.md
      - reference/selection.md
      - reference/estimators.md
      - reference/graphs.md
      - reference/plot.md
      - reference/sharding.md
      - reference/testing.md
      - reference/theory.md
