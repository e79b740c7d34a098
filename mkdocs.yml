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
  - Overview and gallery: index.md
  - Tutorial: tutorial.md
  - Recovering sparse signals: recover.md
  - Pictures and recordings: signals.md
  - Operators: operators.md
  - The L1/L2 model: solve.md
  - Layers and gradients: layers.md
  - Learned PPGA: learned.md
  - Training: training.md
  - The command line: cli.md
  - Files: files.md
  - Troubleshooting: troubleshooting.md
  - Devices and versions: devices.md
  - Methods: method.md
  - Real data: real-data.md
  - Benchmarks: benchmarks.md
  - The paper, reproduced: paper.md
  - API reference: api.md
