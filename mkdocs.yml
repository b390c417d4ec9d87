site_name: botorch-qsi
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]
nav:
  - index.md
  - problem.md
  - simulators.md
  - tables.md
  - campaigns.md
  - answers.md
  - pictures.md
  - method.md
  - surrogates.md
  - ax.md
  - benchmarks.md
  - performance.md
  - limits.md
  - study-file.md
  - architecture.md
  - api.md
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
