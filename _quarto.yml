# tools/build_site.py prepares the notebooks in _proc/ and renders them with this file.
project:
  type: website
  output-dir: _site

execute:
  enabled: false

format:
  html:
    theme: default
    css: styles.css
    toc: true
    toc-depth: 2
    html-math-method: katex
    code-copy: true

website:
  title: phylomix_nb
  description: Bayesian phylogenetic mixtures for classifying the sites of a DNA alignment
  search: true
  page-navigation: true
  navbar:
    background: primary
    left:
      - text: Guide
        href: guide/00_own_alignment.ipynb
      - text: API reference
        href: reference/index.qmd
  # The sidebar is the reading order. Within a folder, pages follow their numbers.
  sidebar:
    style: floating
    collapse-level: 1
    contents:
      - index.ipynb
      - section: Guide
        contents: guide/*.ipynb
      - section: Data
        contents: data/*.ipynb
      - section: The model
        contents: model/*.ipynb
      - section: Inference
        contents: inference/*.ipynb
      - section: Results
        contents: results/*.ipynb
      - section: Studies
        contents: studies/*.ipynb
      - section: Whole analyses
        contents: workflow/*.ipynb
      - section: Foundations
        contents: core/*.ipynb
      - section: API reference
        contents: reference/*.qmd
