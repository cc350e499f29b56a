from dem_jax.cli import main

raise SystemExit(main())
