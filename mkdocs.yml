site_name: torchl1l2
theme:
  name: material
  font: false
exclude_docs: '*.py'
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
nav:
  - Choosing: index.md
  - Tutorial: tutorial.md
  - Troubleshooting: troubleshooting.md
  - Images and recordings: signals.md
  - Noise, limits and groups: measurements.md
  - The method: method.md
  - Operators: operators.md
  - Layers: layers.md
  - Gradients of Recoverer: gradients.md
  - Learned PPGA: learned.md
  - Learning from your signals: priors.md
  - Training: training.md
  - Command line: cli.md
  - Examples: examples.md
  - Benchmarks: benchmarks.md
  - Real data: real-data.md
  - The paper, reproduced: paper.md
  - API reference: api.md
