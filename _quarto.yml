# tools/build_site.py prepares the notebooks in _proc/ and renders them with this file.
project:
  type: website
  output-dir: _site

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
  # The sidebar is the reading order. Pages that match one pattern follow their numbers.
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
      - section: The paper's methods
        contents:
          - inference/00_draws.ipynb
          - inference/01_moves.ipynb
          - inference/02_paper_sampler.ipynb
          - inference/08_steppingstone.ipynb
      - section: Checking a sample
        contents:
          - inference/10_chains.ipynb
          - inference/10_splits.ipynb
          - inference/10_relabelling.ipynb
          - inference/10_modes.ipynb
          - inference/10_diagnostics.ipynb
      - section: Results
        contents: results/*.ipynb
      - section: The default engine
        contents:
          - inference/03_*.ipynb
          - inference/04_*.ipynb
          - inference/05_*.ipynb
          - inference/06_runs.ipynb
          - inference/06_climbing.ipynb
          - inference/06_search.ipynb
          - inference/07_islands.ipynb
          - inference/07_warm_up.ipynb
          - inference/07_sampler.ipynb
          - inference/09_*.ipynb
      - section: Studies
        contents: studies/*.ipynb
      - section: Whole analyses
        contents:
          - workflow/*.ipynb
          - inference/11_tasks.ipynb
          - inference/12_checkpoints.ipynb
          - inference/13_memory.ipynb
      - section: Foundations
        contents: core/*.ipynb
      - section: API reference
        contents: reference/*.qmd
