site_name: streamsleep
site_description: Live sleep staging from wearable EEG
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: indigo}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: indigo}
markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true}}]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
extra_css: [site.css]
hooks: [docs/command_reference.py]
exclude_docs: |
  *.py
  __pycache__/
nav:
  - Start: index.md
  - Sleeping with it:
      - sleeping/first-night.md
      - sleeping/install.md
      - sleeping/devices.md
      - sleeping/tonight.md
      - sleeping/doctor.md
      - sleeping/running.md
      - sleeping/phone.md
      - sleeping/nights.md
      - sleeping/review.md
      - sleeping/triggers.md
      - sleeping/events.md
      - sleeping/cues.md
      - sleeping/study.md
      - sleeping/trust.md
  - Building on it:
      - building/recordings.md
      - building/python.md
      - building/apps.md
      - building/mqtt.md
      - building/packets.md
      - architecture.md
  - Training models:
      - training/model.md
      - training/training.md
      - training/validation.md
      - training/papers.md
  - Running a fleet:
      - fleet/fleet.md
      - fleet/faults.md
      - fleet/sizing.md
      - fleet/deploy.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/files.md
      - reference/store.md
      - reference/signal.md
      - reference/quality.md
      - reference/timing.md
      - reference/performance.md
