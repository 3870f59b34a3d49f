site_name: cplm_py
site_dir: build/site
use_directory_urls: false  # so that the site opens from a folder, with no server
hooks: [docs/site_hooks.py]
watch: [README.md, CHANGELOG.md, vignettes, cplm_py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /api/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # the public names are imported lazily, and some are generated
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            inherited_members: true
            filters: ["!^_"]
            show_if_no_docstring: true
            heading_level: 1
            show_root_heading: true
            separate_signature: true
            show_bases: false
            show_source: false

# Paths are from the root of the repository: see docs/site_hooks.py.
nav:
  - Home: README.md
  - Coming from R:
      - docs/r-users.md
      - docs/differences-from-r.md
      - docs/agreement-with-r.md
  - Choose a model:
      - docs/choosing-a-model.md
      - docs/tweedie-models.md
      - docs/zero-inflation.md
      - docs/mixed-models.md
      - docs/bayesian-models.md
      - docs/count-models.md
      - docs/count-mixed-models.md
      - docs/glmm.md
      - docs/gam.md
      - docs/copula-regression.md
      - docs/frequency-severity.md
      - docs/bivariate-counts.md
      - docs/penalised-fits.md
      - docs/reserves.md
  - Fit it:
      - docs/reading-data.md
      - docs/formulas.md
      - docs/weights-and-offsets.md
      - docs/large-data.md
  - Read it:
      - docs/results.md
      - docs/tables.md
      - docs/warnings.md
  - Check it:
      - docs/diagnostics.md
      - docs/tests.md
      - docs/comparing-models.md
      - docs/refitting.md
  - Use it:
      - docs/prediction.md
      - docs/marginal-effects.md
      - docs/tariffs.md
      - docs/saved-models.md
  - Vignettes:
      - vignettes/README.md
      - vignettes/compound-poisson.md
      - vignettes/pricing.md
      - vignettes/reserving.md
      - vignettes/after-the-fit.md
      - vignettes/marine-claims.md
      - vignettes/survey.md
      - vignettes/size-and-count.md
      - vignettes/experience-rating.md
      - vignettes/two-kinds-of-claim.md
  - Reference:
      - docs/api.md
      - docs/methods.md
      - docs/limits.md
      - docs/benchmarks.md
      - docs/simulation-studies.md
      - data/README.md
      - docs/bibliography.md
      - CHANGELOG.md
  - Contribute:
      - docs/architecture.md
      - docs/extending.md
