# After `make install`, run `.venv/bin/pre-commit install`. The tools are those of the lock file.
repos:
  - repo: local
    hooks:
      - {id: format, name: ruff format, entry: .venv/bin/ruff format, language: system, types_or: [python, jupyter]}
      - {id: lint, name: ruff check, entry: .venv/bin/ruff check --fix, language: system, types_or: [python, jupyter]}
      - {id: layers, name: layers and types, entry: make layers types, language: system, types: [python], pass_filenames: false}
