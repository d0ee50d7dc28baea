from relaxtrack.cli.main import main

raise SystemExit(main())
