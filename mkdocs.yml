site_name: dsub
site_description: The full-data regression from about one read of the table
# The built site can then be opened from a folder, with no server.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to/read-other-sources.md
      - how-to/choose-a-method.md
      - how-to/mend-a-fit.md
      - how-to/absorb-fixed-effects.md
      - how-to/write-a-panel-paper.md
      - how-to/fit-smooths.md
      - how-to/fit-random-effects.md
      - how-to/choose-a-penalty.md
      - how-to/fit-many-models.md
      - how-to/refit-from-new-files.md
      - how-to/write-a-loss.md
      - how-to/predict.md
      - how-to/price-claims.md
      - how-to/predict-churn.md
      - how-to/measure-an-experiment.md
      - how-to/test-hypotheses.md
      - how-to/plot.md
      - how-to/draw-a-subsample.md
      - how-to/choose-rows.md
      - how-to/schedule-a-job.md
      - how-to/fit-from-postgresql.md
      - how-to/use-a-cluster.md
      - how-to/use-spark.md
      - how-to/scikit-learn.md
      - how-to/switch-tools.md
  - Explanations:
      - explanation/default-method.md
      - explanation/errors.md
      - explanation/absorbed-factors.md
      - explanation/chosen-penalties.md
      - explanation/instruments.md
      - explanation/survival.md
      - explanation/samplers.md
      - explanation/assisted-labels.md
      - explanation/designs.md
      - explanation/architecture.md
      - glossary.md
  - Reference:
      - What is public: reference.md
      - reference/api.md
      - reference/formulas.md
      - reference/families.md
      - reference/survival.md
      - reference/combinations.md
      - reference/data.md
      - reference/files.md
      - reference/sources.md
      - reference/databases.md
      - reference/job-files.md
      - reference/formats.md
  - Measurements:
      - benchmarks/speed.md
      - benchmarks/many.md
      - benchmarks/chosen-penalties.md
      - benchmarks/families.md
      - benchmarks/panels.md
      - benchmarks/survival.md
      - benchmarks/papers.md
      - benchmarks/choosing-rows.md
      - benchmarks/scale.md
