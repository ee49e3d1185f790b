"""docs/settings.md, which `make docs` writes from `Config`."""

import json
from inspect import getdoc

from mcvo.config import Config
from mcvo.formats.config_file import FORMAT_VERSION, SETTINGS, Setting

_INTRODUCTION = f"""\
# Settings

<!-- `make docs` writes this page from mcvo/config.py. -->

The defaults are meant for every rig. To change one, give `--set KEY=VALUE` or `--config FILE`;
`--set` has the last word.

    mcvo run flight --config quick.yaml --set loops.enabled=false

The file names only what it changes, with nested or dotted keys. The `config.yaml` in a run's
folder is such a file, and repeats that run.

```yaml
format_version: {FORMAT_VERSION}  # may be left out
tracking:
  points_per_camera: 120
imu.enabled: false
```
"""


def settings_page() -> str:
    """Return the page as Markdown, with a table for each group of settings."""
    lines = [_INTRODUCTION]
    for group, options in Config():
        lines += [f"## {group}", "", getdoc(options) or "", ""]
        lines += ["| Key | Default | Values | Meaning |", "|---|---|---|---|"]
        lines += [_row(setting) for key, setting in SETTINGS.items() if key.startswith(f"{group}.")]
        lines.append("")
    return "\n".join(lines)


def _row(setting: Setting) -> str:
    cells = f"`{setting.key}`", json.dumps(setting.default), setting.allowed, setting.description
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    print(settings_page(), end="")
