# mkdocs build --strict --config-file .ci/mkdocs.yml
site_name: qbwk-jax
docs_dir: ../docs
site_dir: ../build/site
theme: readthedocs
nav:
  - index.md
  - Learning: [tutorial.md, glossary.md, notebooks.md]
  - How-to:
      - files.md
      - policies.md
      - contexts.md
      - sets.md
      - change.md
      - traces.md
      - blocks.md
      - scaling.md
      - gradients.md
      - learnt-policies.md
      - shots.md
      - thresholds.md
      - processors.md
      - devices.md
      - hardware.md
      - own-policy.md
      - own-estimator.md
      - own-learner.md
      - own-solver.md
      - own-loop.md
  - Results: [results.md, estimators.md, theorems.md, long-horizons.md, quantum-floor.md, stress.md, performance.md]
  - Reference: [model.md, features.md, api.md, paper.md, architecture.md, contributing.md]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            # Methods that the engine calls on an estimator or a solver are not public.
            filters:
              - "!^_"
              - "!^(plan|measure|register|likelihood|intact|longest_run|or_sampled|error_density|changed|chance_on|has)$"
              - "!^(chance|longest_shot|longest_shot_at_all|length_below|score)$"
              - "!^(.*_of_test.*|longest_test|false_pass)$"
              - "!^(queries|search|optimum|allowed_gap|learner|count_type|allocate|cuts_blocks_short)$"
              - "!^(opening_state|choose_.*|learn_round|learn_block|without_contexts|own_chance)$"
