format: jb-book
root: notebooks/start
parts:
  - caption: The method
    chapters:
      - file: notebooks/introduction
      - file: notebooks/geometry
      - file: notebooks/channel
      - file: notebooks/codebooks
      - file: notebooks/estimator
      - file: notebooks/bounds
      - file: notebooks/locator
  - caption: The paper's results
    chapters:
      - file: notebooks/distance
      - file: notebooks/snr
      - file: notebooks/bandwidth
      - file: notebooks/mobility
      - file: notebooks/uncertainty
      - file: notebooks/scorecard
      - file: notebooks/differences
  - caption: Beyond the paper
    chapters:
      - file: notebooks/wideband
      - file: notebooks/floors
      - file: notebooks/invariance
      - file: notebooks/multipath
      - file: notebooks/wavefront
      - file: notebooks/radio
      - file: notebooks/trust
      - file: notebooks/measurements
      - file: notebooks/tracking
      - file: notebooks/planning
      - file: notebooks/own_idea
  - caption: How to
    chapters:
      - file: book/rerun
      - file: book/matlab
      - file: book/testbed
      - file: book/troubleshooting
      - file: book/sionna
      - file: book/upgrade
      - file: book/contributing
  - caption: Reference
    chapters:
      - file: book/glossary
      - file: book/notation
      - file: book/files
      - file: book/api
      - file: book/performance
      - file: book/bibliography
