site_name: crm-xp
site_description: Cellwise robust regression for Python
# Links name files, so that the site also opens from a folder.
use_directory_urls: false
exclude_docs: |
  hooks/*.py
  __pycache__/
hooks: [docs/hooks/pages.py]
watch: [README.md, CONTRIBUTING.md, crm_xp, examples]
extra_css: [hooks/style.css]

theme:
  name: material
  font: false  # Web fonts would need the network.
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that git hosts give to headings.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/hooks/docstrings.py]
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: false
            show_bases: false
            show_if_no_docstring: true
            show_attribute_values: false
            show_labels: false
            show_root_heading: true
            show_source: false
            separate_signature: true
            line_length: 80

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Clean a table: guide-cleaning.md
      - Clean a file from the shell: command-line.md
      - Fit a regression: guide-regression.md
      - Fit a yes or no, or a count: families.md
      - Fit a panel: panels.md
      - Clean a sensor log: sensors.md
      - Train a network: pytorch.md
      - Fit large data: large-data.md
      - Explain a flag: explanations.md
      - Use formulas: formulas.md
      - Prepare data and store a fit: data.md
      - Get standard errors: inference.md
      - Draw tables and pool fits: draws.md
      - Choose a backend: backends.md
      - Come from R: from-r.md
      - Act on a warning: warnings.md
      - Know the limits: limits.md
  - Methods:
      - methods.md
      - conditional.md
      - noise.md
      - wide.md
  - Evidence:
      - accuracy.md
      - performance.md
  - Reference:
      - Overview: reference/index.md
      - reference/regressions.md
      - reference/cells.md
      - reference/results.md
      - reference/sklearn.md
      - reference/plot.md
      - reference/distributed.md
      - reference/backends.md
      - reference/datasets.md
      - reference/errors.md
  - Contributing: contributing.md
