site_name: lmimor
site_description: Model reduction with certified error bounds
site_dir: build/site
use_directory_urls: false # so that the pages also open from the disk
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]
extra_css: [site.css]

theme:
  name: material
  font: false # the default fonts come from the network
  features: [content.code.copy, navigation.footer, toc.follow]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Coming from other tools: other-tools.md
  - Models and files: models.md
  - Reducing: reducing.md
  - Methods: methods.md
  - Controllers and networks: controllers.md
  - Keeping γ, on every plant: design-goals.md
  - Tightening bounds: tightening.md
  - Unstable, weighted and descriptor models: special-models.md
  - Large models and studies: large-models.md
  - Command line and plots: command-line.md
  - Theory and certificates: theory.md
  - Certificate files: certificates.md
  - Benchmarks and replications: benchmarks.md
  - Limits and troubleshooting: limits.md
  - API: api.md
  - Contributing: contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub gives the plain pages
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_docstrings.py]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            inherited_members: true
            filters: ["!^_"]
            docstring_section_style: list
            # Arguments of one kind share a line, as in "A, B, C: ...".
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
