"""What the daemons share as programs: settings, common flags, `--check`, starting and stopping."""
