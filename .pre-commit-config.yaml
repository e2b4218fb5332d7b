# pip install pre-commit && pre-commit install
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: python
        additional_dependencies: &ruff [ruff==0.17.7] # As in scripts/constraints.txt.
        types: [python]
      - id: format
        name: ruff format
        entry: ruff format --force-exclude
        language: python
        additional_dependencies: *ruff
        types_or: [python, markdown]
