# The order of the site's pages. A page that is not listed here fails the build.
root: README
subtrees:
  - caption: Start
    entries:
      - file: docs/first-fit
      - file: docs/coming-from
      - file: docs/command-line
      - file: notebooks/README
        entries:
          - file: notebooks/1-quick-start
  - caption: Worked examples
    entries:
      - file: docs/examples
      - file: notebooks/2-binary-nmf
        title: "Politics: who follows whom"
      - file: notebooks/3-discrete-components
        title: "Text: topics of newsgroups"
      - file: notebooks/4-semi-nmf
        title: "Neuroscience: evoked responses"
      - file: notebooks/5-polya-gamma-factors
        title: "Medicine: drugs and mutations"
      - file: notebooks/6-temporal-nmf
        title: "Time series: international events"
  - caption: Judging a fit
    entries:
      - file: docs/judging
      - file: docs/intervals
      - file: docs/choosing
      - file: notebooks/9-diagnostics
      - file: docs/convergence
  - caption: Models
    entries:
      - file: models/README
        title: The catalogue
        entries:
          - glob: models/*/README
      - file: docs/topics
      - file: docs/tables
      - file: docs/collective
      - file: docs/time
      - file: docs/known
      - file: docs/studies
      - file: docs/functions
        entries:
          - file: notebooks/7-your-own-model
  - caption: Reference
    entries:
      - file: docs/glossary
      - file: docs/data
      - file: docs/fitting
      - file: docs/saving
      - file: docs/api
        entries:
          - glob: docs/api/*
      - file: docs/benchmarks
      - file: docs/compiling
      - file: docs/scaling
      - file: docs/limits
      - file: inference/README
        entries:
          - glob: inference/*/README
      - file: CHANGELOG
  - caption: Development
    entries:
      - file: docs/extending
        entries:
          - file: notebooks/8-your-own-kernel
      - file: docs/architecture
      - file: CONTRIBUTING
