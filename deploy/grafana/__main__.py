"""Writes the dashboards' JSON: python -m deploy.grafana"""

from deploy.grafana import FOLDER, dashboards

for name, text in dashboards().items():
    (FOLDER / name).write_text(text, encoding="utf-8")
    print(f"wrote {FOLDER / name}")
