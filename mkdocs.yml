site_name: dem_jax
use_directory_urls: false
exclude_docs: "*.py\n__pycache__"
theme:
  name: readthedocs
  highlightjs: false
  titles_only: true
extra_css: [site.css]
hooks: [docs/site_hooks.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            extensions: [docs/site_docstrings.py]
            show_bases: false
            docstring_section_style: list
            filters: ["!^_"]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false}
nav:
  - index.md
  - Using it: [guide.md, constraints.md, integers.md, least-squares.md, continuous.md, proofs.md, solvers.md, formats.md, start-up.md, gpu.md, clusters.md]
  - Research: [method.md, where-dem-wins.md, pure.md, paper.md, experiments.md]
  - Project: [api.md, benchmarks.md, results.md, architecture.md, scheduler.md, contributing.md, changelog.md]
