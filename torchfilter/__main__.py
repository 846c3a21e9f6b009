from torchfilter.cli.main import main

raise SystemExit(main())
